/* The passes that take entries from the readers to their places in a stored matrix. */

/* A stored matrix by columns. Indices have 2 or 4 bytes, and values 4 or 8. */
typedef struct {
    const int64_t *starts;
    Size columns;
    void *index, *value;
    Size index_bytes, value_bytes;
} Matrix;

/* A signed number in groups of seven bits, lowest first; the eighth bit says that more follow. */
static inline uint8_t *put_number(uint8_t *code, int64_t number)
{
    uint64_t bits = ((uint64_t)number << 1) ^ (uint64_t)(number >> 63);
    for (; bits > 127; bits >>= 7) *code++ = bits | 128;
    *code++ = bits;
    return code;
}

static inline int64_t take_number(const uint8_t **code)
{
    uint64_t byte = *(*code)++, bits = byte & 127;
    for (int shift = 7; byte > 127; shift += 7) bits |= ((byte = *(*code)++) & 127) << shift;
    return (int64_t)(bits >> 1) ^ -(int64_t)(bits & 1);
}

/* Each position as its difference from the one before. Returns the bytes written. */
static Size pack(const int64_t *rows, const int64_t *columns, Size n, uint8_t *code)
{
    uint8_t *end = code;
    int64_t row = 0, column = 0;
    for (Size i = 0; i < n; i++) {
        int64_t next_row = rows[i], next_column = columns[i];
        end = put_number(put_number(end, next_row - row), next_column - column);
        row = next_row, column = next_column;
    }
    return end - code;
}

static void unpack(const uint8_t *code, Size n, int64_t *rows, int64_t *columns)
{
    int64_t row = 0, column = 0;
    for (Size i = 0; i < n; i++) {
        rows[i] = row += take_number(&code);
        columns[i] = column += take_number(&code);
    }
}

/* Counts the indices, modulo `span`, in equal bins. Neighbours seldom need a new division. */
static void count_bins(const int64_t *indices, Size n, int64_t span, int64_t *counts, Size bins)
{
    int64_t base = 0;
    double scale = (double)bins / span;
    for (Size i = 0; i < n; i++) {
        if ((uint64_t)(indices[i] - base) >= (uint64_t)span) base = indices[i] / span * span;
        Size bin = (Size)((indices[i] - base + 0.5) * scale);
        counts[MAX(0, MIN(bin, bins - 1))]++;
    }
}

/* The owner of each index and its place there, where rank r owns cuts[r]:cuts[r + 1] of every
 * cuts[ranks] indices. The run of indices that held the last one is tried first. */
static void locate(const int64_t *indices, Size n, const int64_t *cuts, Size ranks, int64_t *owners,
                   int64_t *places)
{
    int64_t first = 0, width = 0, shift = 0;
    Size owner = 0;
    for (Size i = 0; i < n; i++) {
        int64_t index = indices[i];
        if ((uint64_t)(index - first) >= (uint64_t)width) {
            int64_t outer = index / cuts[ranks], within = index % cuts[ranks];
            owner = 0;
            for (Size left = ranks; left > 1; left -= left / 2)
                owner += cuts[owner + left / 2] <= within ? left / 2 : 0;
            first = index - within + cuts[owner], width = cuts[owner + 1] - cuts[owner];
            shift = outer * width - first;
        }
        owners[i] = owner, places[i] = index + shift;
    }
}

static inline void copy_item(void *to, int64_t at, const void *from, int64_t i, Size bytes)
{
    if (bytes == 2) ((uint16_t *)to)[at] = ((const uint16_t *)from)[i];
    else if (bytes == 4) memcpy((char *)to + 4 * at, (const char *)from + 4 * i, 4);
    else memcpy((char *)to + 8 * at, (const char *)from + 8 * i, 8);
}

/* Adds entries to the ends of their slabs, which are runs of 2^shift columns. `offset` keeps each
 * entry's column within its slab. */
static void append(Matrix m, const int64_t *rows, const int64_t *places, const void *values, Size n,
                   int shift, int64_t *next, uint8_t *offset)
{
    for (Size i = 0; i < n; i++) {
        int64_t at = next[places[i] >> shift]++;
        offset[at] = places[i] & ((1 << shift) - 1);
        if (m.index_bytes == 2) ((uint16_t *)m.index)[at] = rows[i];
        else ((uint32_t *)m.index)[at] = rows[i];
        copy_item(m.value, at, values, i, m.value_bytes);
    }
}

/* A counting sort of each slab by column. Returns 0 if there is no memory for a slab's copy. */
static int sort_slabs(Matrix m, const uint8_t *offset, int shift)
{
    for (Size first = 0; shift && first < m.columns; first += 1 << shift) {
        Size count = MIN(1 << shift, m.columns - first);
        int64_t next[256], begin = m.starts[first], n = m.starts[first + count] - begin;
        char *value = malloc(n * (m.value_bytes + m.index_bytes) + 1);
        if (!value) return 0;
        char *index = value + n * m.value_bytes;
        memcpy(value, (char *)m.value + begin * m.value_bytes, n * m.value_bytes);
        memcpy(index, (char *)m.index + begin * m.index_bytes, n * m.index_bytes);
        memcpy(next, m.starts + first, count * sizeof *next);
        for (int64_t e = 0; e < n; e++) {
            int64_t at = next[offset[begin + e]]++;
            copy_item(m.index, at, index, e, m.index_bytes);
            copy_item(m.value, at, value, e, m.value_bytes);
        }
        free(value);
    }
    return 1;
}
