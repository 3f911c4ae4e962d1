/* A pack holds entries of a matrix in any order. Each is a 16-bit word for its position, and then
 * its value. As a rule the word is a step along one axis: the lowest bit says which, and the rest
 * how far. Two words are reserved:
 *   JUMP   the steps along both axes follow, in as many bytes as they need;
 *   BEGIN  a byte follows with the size of the values, 4 or 8, and steps start again from (0, 0).
 * Every pack starts with BEGIN, so packs that are joined end to end are a pack too. */
#define JUMP INT16_MIN
#define BEGIN (INT16_MIN + 1)
#define MOST_BYTES 33 /* of one entry, with a BEGIN before it */
#define STEP_LIMIT 16384 /* A step has 15 bits of the word, one of them for its sign. */

/* A place in a pack, and the entry that comes before it. */
typedef struct {
    uint8_t *at;
    int64_t row, column;
    int value_bytes;
    double value;
} Cursor;

#define PUT(cursor, type, item) (memcpy((cursor)->at, &(type){item}, sizeof(type)), (cursor)->at += sizeof(type))
#define TAKE(cursor, item) (memcpy(&(item), (cursor)->at, sizeof(item)), (cursor)->at += sizeof(item))

/* A signed number in groups of seven bits, lowest first; the eighth bit says that more follow. */
INLINE void put_number(Cursor *c, int64_t number)
{
    uint64_t bits = ((uint64_t)number << 1) ^ (uint64_t)(number >> 63);
    for (; bits > 127; bits >>= 7) *c->at++ = bits | 128;
    *c->at++ = bits;
}

INLINE int64_t take_number(Cursor *c)
{
    uint64_t byte = *c->at++;
    uint64_t bits = byte & 127;
    for (int shift = 7; byte > 127; shift += 7) {
        byte = *c->at++;
        bits |= (byte & 127) << shift;
    }
    return (int64_t)(bits >> 1) ^ -(int64_t)(bits & 1);
}

INLINE void put_entry(Cursor *c, int64_t row, int64_t column, double value, int value_bytes)
{
    if (c->value_bytes != value_bytes) {
        PUT(c, int16_t, BEGIN);
        c->value_bytes = value_bytes;
        *c->at++ = value_bytes;
        c->row = c->column = 0;
    }
    int64_t down = row - c->row;
    int64_t across = column - c->column;
    int64_t step = down | across; /* the one that is not zero, if the other is */
    if (((down == 0) | (across == 0)) & (-STEP_LIMIT < step) & (step < STEP_LIMIT)) {
        PUT(c, int16_t, 2 * step + (across != 0));
    } else {
        PUT(c, int16_t, JUMP);
        put_number(c, down);
        put_number(c, across);
    }
    if (value_bytes == 4) PUT(c, float, value);
    else PUT(c, double, value);
    c->row = row;
    c->column = column;
}

INLINE int is_at_begin(const Cursor *c, const uint8_t *end)
{
    return c->at < end && !memcmp(c->at, &(int16_t){BEGIN}, 2);
}

/* Moves past the next entry. Returns 0 if there is none before `end`. */
INLINE int next_entry(Cursor *c, const uint8_t *end)
{
    int16_t word;
    float single;
    if (c->at >= end) return 0;
    TAKE(c, word);
    if (word == BEGIN) {
        c->value_bytes = *c->at++;
        c->row = c->column = 0;
        TAKE(c, word);
    }
    if (word == JUMP) {
        c->row += take_number(c);
        c->column += take_number(c);
    } else {
        int64_t step = word >> 1;
        int64_t across = -(int64_t)(word & 1); /* a mask, which spares a mispredicted branch */
        c->row += step & ~across;
        c->column += step & across;
    }
    if (c->value_bytes == 4) {
        TAKE(c, single);
        c->value = single;
    } else {
        TAKE(c, c->value);
    }
    return 1;
}

#define FOR_ENTRIES(c, pack) \
    for (Cursor c = {(pack).data}; next_entry(&c, (uint8_t *)(pack).data + (pack).count);)
