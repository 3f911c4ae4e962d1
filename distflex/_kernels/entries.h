/* The passes that take entries from the readers to their places in a stored matrix. */

/* A stored matrix by columns. Indices have 2 or 4 bytes, and values 4 or 8. */
typedef struct {
    const int64_t *starts;
    Size columns;
    void *index, *value;
    Size index_bytes, value_bytes;
} Matrix;

/* The size of the narrowest type that changes none of the values. */
WIDE static int bytes_needed(const double *values, Size n)
{
    int64_t changed = 0;
    for (Size i = 0; i < n; i++) changed |= (float)values[i] != values[i];
    return changed ? 8 : 4;
}

/* Packs the entries that are not zero, and counts their columns, modulo `span`, in equal bins.
 * Returns the bytes written. Neighbours seldom need a new division. */
static Size pack(const int64_t *rows, const int64_t *columns, const double *values, Size n,
                 int value_bytes, int64_t span, int64_t *counts, Size bins, uint8_t *code)
{
    Cursor c = {code};
    int64_t base = 0;
    double scale = (double)bins / span;
    for (Size i = 0; i < n; i++) {
        int64_t column = columns[i];
        if (values[i] == 0) continue;
        if ((uint64_t)(column - base) >= (uint64_t)span) base = column / span * span;
        Size bin = (Size)((column - base + 0.5) * scale);
        counts[MAX(0, MIN(bin, bins - 1))]++;
        put_entry(&c, rows[i], column, values[i], value_bytes);
    }
    return c.at - code;
}

/* A run of indices that one rank owns. An index plus `shift` is its place in that rank's share. */
typedef struct {
    int64_t first, width, shift, owner;
} Run;

INLINE int is_inside(Run run, int64_t index) { return (uint64_t)(index - run.first) < (uint64_t)run.width; }

/* The run around an index, where rank r owns cuts[r]:cuts[r + 1] of every cuts[ranks] indices. */
INLINE Run run_around(int64_t index, const int64_t *cuts, Size ranks)
{
    int64_t outer = index / cuts[ranks];
    int64_t within = index % cuts[ranks];
    int64_t owner = 0; /* found by bisection */
    for (Size left = ranks; left > 1; left -= left / 2)
        owner += cuts[owner + left / 2] <= within ? left / 2 : 0;
    int64_t first = index - within + cuts[owner];
    int64_t width = cuts[owner + 1] - cuts[owner];
    return (Run){first, width, outer * width - first, owner};
}

static void locate(const int64_t *indices, Size n, const int64_t *cuts, Size ranks, int64_t *owners,
                   int64_t *places)
{
    Run run = {0};
    for (Size i = 0; i < n; i++) {
        if (!is_inside(run, indices[i])) run = run_around(indices[i], cuts, ranks);
        owners[i] = run.owner;
        places[i] = indices[i] + run.shift;
    }
}

/* Splits a pack into one for each rank, whose columns are places in that rank's share. Rank r's is
 * written from code + ends[r], and ends[r] moves past it. With no `code`, only the ends move.
 * `cursors` is a row of zeros with room for every rank. */
static void split(Array pack, const int64_t *cuts, Size ranks, int64_t *ends, uint8_t *code,
                  Cursor *cursors)
{
    uint8_t scrap[MOST_BYTES];
    uint8_t *end = (uint8_t *)pack.data + pack.count;
    Cursor c = {pack.data};
    while (next_entry(&c, end)) {
        Run run = run_around(c.column, cuts, ranks);
        Cursor *to = cursors + run.owner;
        uint8_t *start = code ? code + ends[run.owner] : scrap;
        to->at = start;
        uint8_t *rest = c.at;
        put_entry(to, c.row, c.column + run.shift, c.value, c.value_bytes);
        /* The entries that follow in the same run take the same steps, so their bytes are copied. */
        for (Cursor ahead = c; !is_at_begin(&ahead, end) && next_entry(&ahead, end); c = ahead)
            if (!is_inside(run, ahead.column)) break;
        if (code) memcpy(to->at, rest, c.at - rest);
        ends[run.owner] += (to->at - start) + (c.at - rest);
        to->row = c.row;
        to->column = c.column + run.shift;
    }
}

/* Counts the entries of each column. Their rows are either flagged or listed. Returns how many. */
static Size tally(Array pack, int64_t *counts, uint8_t *flags, int64_t *rows)
{
    Size n = 0;
    FOR_ENTRIES(c, pack) {
        counts[c.column]++;
        n++;
        if (flags) flags[c.row] = 1;
        else *rows++ = c.row;
    }
    return n;
}

/* A row's place among those that are `seen`: from a table if there is one, or else by bisection. */
INLINE int64_t number_of(int64_t row, Array seen, const int64_t *table)
{
    if (!seen.data) return row;
    if (table) return table[row];
    Size at = 0;
    for (Size left = seen.count; left > 1; left -= left / 2)
        at += ((int64_t *)seen.data)[at + left / 2] <= row ? left / 2 : 0;
    return at;
}

/* Adds entries to the ends of their slabs, which are runs of 2^shift columns. `offset` keeps each
 * entry's column within its slab. */
static void append(Matrix m, Array pack, Array seen, const int64_t *table, int shift, int64_t *next,
                   uint8_t *offset)
{
    FOR_ENTRIES(c, pack) {
        int64_t at = next[c.column >> shift]++;
        int64_t row = number_of(c.row, seen, table);
        offset[at] = c.column & ((1 << shift) - 1);
        if (m.index_bytes == 2) ((uint16_t *)m.index)[at] = row;
        else ((uint32_t *)m.index)[at] = row;
        if (m.value_bytes == 4) ((float *)m.value)[at] = c.value;
        else ((double *)m.value)[at] = c.value;
    }
}

INLINE void copy_item(void *to, int64_t at, const void *from, int64_t i, Size bytes)
{
    if (bytes == 2) ((uint16_t *)to)[at] = ((const uint16_t *)from)[i];
    else if (bytes == 4) memcpy((char *)to + 4 * at, (const char *)from + 4 * i, 4);
    else memcpy((char *)to + 8 * at, (const char *)from + 8 * i, 8);
}

/* A counting sort of each slab by column. Returns 0 if there is no memory for a slab's copy. */
static int sort_slabs(Matrix m, const uint8_t *offset, int shift)
{
    for (Size first = 0; shift && first < m.columns; first += 1 << shift) {
        Size count = MIN(1 << shift, m.columns - first);
        int64_t next[UINT8_MAX + 1]; /* for each offset that a byte can hold */
        int64_t begin = m.starts[first];
        int64_t n = m.starts[first + count] - begin;
        uint8_t is_unsorted = 0;
        for (int64_t e = begin + 1; e < begin + n; e++) is_unsorted |= offset[e] < offset[e - 1];
        if (!is_unsorted) continue;
        char *value = malloc(n * (m.value_bytes + m.index_bytes));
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
