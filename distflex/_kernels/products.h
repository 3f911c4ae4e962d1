/* Products with a stored matrix. `y` has a row of `width` numbers for each observation, and `x`
 * has a row for each unknown, `stride` apart, of which `used` numbers count. The forward product
 * adds A·x to y, and the other sets x = Aᵀ·y. Each is compiled for every type and width. */

#define INDEX(e) (m.index_bytes == 2 ? (Size)((uint16_t *)m.index)[e] : (Size)((uint32_t *)m.index)[e])
#define VALUE(e) (m.value_bytes == 4 ? (double)((float *)m.value)[e] : ((double *)m.value)[e])

/* A column is read eight entries at a time, and what lies past its end is masked, which spares a
 * second loop and its mispredicted branch. So the arrays go on for this many entries past the last. */
#define SPARE 8

typedef double Four __attribute__((vector_size(32), aligned(8)));
typedef int64_t Mask __attribute__((vector_size(32)));

#define VALUES(e) ((Four){VALUE(e), VALUE(e + 1), VALUE(e + 2), VALUE(e + 3)})
#define GATHER(e) ((Four){y[INDEX(e)], y[INDEX(e + 1)], y[INDEX(e + 2)], y[INDEX(e + 3)]})
#define BEFORE(end, e, four) ((Four)((Mask)(four) & ((Mask){0, 1, 2, 3} < end - (e))))
#define SCATTER(e, four)                                          \
    {                                                             \
        Four terms = four;                                        \
        for (int q = 0; q < 4; q++) y[INDEX(e + q)] += terms[q]; \
    }

/* Entries are asked for this far ahead, so that they have come from memory when they are needed. */
#define PREFETCH_DISTANCE 384

INLINE void look_ahead(Matrix m, int64_t e)
{
    __builtin_prefetch((char *)m.value + (e + PREFETCH_DISTANCE) * m.value_bytes);
    __builtin_prefetch((char *)m.index + (e + PREFETCH_DISTANCE) * m.index_bytes);
}

INLINE void one_forward(Matrix m, const double *x, Size stride, double *restrict y)
{
    for (Size column = 0; column < m.columns; column++) {
        int64_t e = m.starts[column], end = m.starts[column + 1];
        double factor = x[column * stride];
        if (e == end || factor == 0) continue;
        for (; look_ahead(m, e), e + 8 < end; e += 8) {
            SCATTER(e, VALUES(e) * factor);
            SCATTER(e + 4, VALUES(e + 4) * factor);
        }
        SCATTER(e, BEFORE(end, e, VALUES(e) * factor));
        SCATTER(e + 4, BEFORE(end, e + 4, VALUES(e + 4) * factor));
    }
}

INLINE void one_adjoint(Matrix m, double *restrict x, Size stride, const double *y)
{
    for (Size column = 0; column < m.columns; column++) {
        int64_t e = m.starts[column], end = m.starts[column + 1];
        Four a = {0}, b = {0};
        if (e < end) {
            for (; look_ahead(m, e), e + 8 < end; e += 8) {
                a += VALUES(e) * GATHER(e);
                b += VALUES(e + 4) * GATHER(e + 4);
            }
            a += BEFORE(end, e, VALUES(e) * GATHER(e));
            a += b + BEFORE(end, e + 4, VALUES(e + 4) * GATHER(e + 4));
        }
        x[column * stride] = (a[0] + a[2]) + (a[1] + a[3]);
    }
}

INLINE void many_forward(Matrix m, const double *x, Size stride, Size used, Four *restrict y, int fours)
{
    double padded[16] = {0};
    for (Size column = 0; column < m.columns; column++) {
        int64_t e = m.starts[column], end = m.starts[column + 1];
        if (e == end) continue;
        const double *row = x + column * stride;
        /* Numbers past `used` may belong to the next row, and are never read back from y. */
        if ((m.columns - 1 - column) * stride + used < 4 * fours) row = memcpy(padded, row, used * 8);
        Four factor[4];
        for (int q = 0; q < fours; q++) factor[q] = ((const Four *)row)[q];
        for (; e < end; e++) {
            look_ahead(m, e);
            Four *target = y + INDEX(e) * fours;
            double value = VALUE(e);
            for (int q = 0; q < fours; q++) target[q] += value * factor[q];
        }
    }
}

INLINE void many_adjoint(Matrix m, double *restrict x, Size stride, Size used, const Four *y, int fours)
{
    for (Size column = 0; column < m.columns; column++) {
        int64_t e = m.starts[column], end = m.starts[column + 1];
        Four even[4] = {{0}}, odd[4] = {{0}};
        for (; e + 2 <= end; e += 2) {
            look_ahead(m, e);
            const Four *a = y + INDEX(e) * fours, *b = y + INDEX(e + 1) * fours;
            double first = VALUE(e), second = VALUE(e + 1);
            for (int q = 0; q < fours; q++) {
                even[q] += first * a[q];
                odd[q] += second * b[q];
            }
        }
        if (e < end)
            for (int q = 0; q < fours; q++) even[q] += VALUE(e) * y[INDEX(e) * fours + q];
        double *row = x + column * stride;
        for (int q = 0; q < fours; q++) {
            Four sum = even[q] + odd[q];
            if (4 * q + 4 <= used) {
                ((Four *)row)[q] = sum;
            } else {
                for (int i = 0; i < 3; i++)
                    if (4 * q + i < used) row[4 * q + i] = sum[i];
            }
        }
    }
}

INLINE void of_width(Matrix m, double *x, Size stride, Size used, void *y, int width, int forward)
{
    if (width == 1 && forward) one_forward(m, x, stride, y);
    else if (width == 1) one_adjoint(m, x, stride, y);
    else if (forward) many_forward(m, x, stride, used, y, width / 4);
    else many_adjoint(m, x, stride, used, y, width / 4);
}

WIDE static void product(Matrix m, double *x, Size stride, Size used, void *y, Size width, int forward)
{
#define CASE(i, v, w)                                                                              \
    if (m.index_bytes == i && m.value_bytes == v && width == w)                                    \
        return of_width((Matrix){m.starts, m.columns, m.index, m.value, i, v}, x, stride, used, y, w, forward);
#define WIDTHS(i, v) CASE(i, v, 1) CASE(i, v, 4) CASE(i, v, 8) CASE(i, v, 16)
    WIDTHS(2, 4) WIDTHS(2, 8) WIDTHS(4, 4) WIDTHS(4, 8)
}
