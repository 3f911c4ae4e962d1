/* The products of a covariance's factors with many vectors at once; tiles.pyi has the types. */
#include "binding.h"

/* A tile is one column of TALL neighbouring rows of the matrix, which mostly share their columns.
 * Their sums over a panel of the input stay in registers while the tiles stream past. */
#define TALL 4
#define PANEL 16
/* The side of the squares in which a matrix is transposed. */
#define SQUARE 16

/* out = S·in, or out += S·in with `add`. Stored row i is row order[i] of S.
 * `packed` has room for a panel of every row of `in`. */
WIDE static void multiply(const int64_t *starts, const int32_t *index, const double *value,
                          const int64_t *order, const double *in, Size columns, Size width,
                          double *restrict out, Size rows, int add, double *restrict packed)
{
    for (Size first = 0; first < width; first += PANEL) {
        Size count = MIN(PANEL, width - first);
        for (Size column = 0; column < columns; column++) {
            const double *from = in + column * width + first;
            if (count == PANEL) memcpy(packed + column * PANEL, from, sizeof(double[PANEL]));
            else for (Size i = 0; i < PANEL; i++) packed[column * PANEL + i] = i < count ? from[i] : 0;
        }
        for (Size top = 0; top < rows; top += TALL) {
            double sums[TALL][PANEL] = {{0}};
            for (int64_t tile = starts[top / TALL]; tile < starts[top / TALL + 1]; tile++) {
                const double *x = packed + (Size)index[tile] * PANEL;
                const double *s = value + tile * TALL;
#pragma GCC unroll 4
                for (int row = 0; row < TALL; row++)
#pragma omp simd
                    for (int i = 0; i < PANEL; i++) sums[row][i] += s[row] * x[i];
            }
            for (Size row = 0; row < MIN(TALL, rows - top); row++) {
                double *restrict to = out + order[top + row] * width + first;
                if (add) for (Size i = 0; i < count; i++) to[i] += sums[row][i];
                else if (count == PANEL) memcpy(to, sums[row], sizeof sums[row]);
                else for (Size i = 0; i < count; i++) to[i] = sums[row][i];
            }
        }
    }
}

/* The same for one vector, which would leave most of a panel empty. */
WIDE static void multiply_one(const int64_t *starts, const int32_t *index, const double *value,
                              const int64_t *order, const double *in, double *restrict out,
                              Size rows, int add)
{
    for (Size top = 0; top < rows; top += TALL) {
        double sums[TALL] = {0};
        for (int64_t tile = starts[top / TALL]; tile < starts[top / TALL + 1]; tile++)
#pragma omp simd
            for (int row = 0; row < TALL; row++) sums[row] += value[tile * TALL + row] * in[index[tile]];
        for (Size row = 0; row < MIN(TALL, rows - top); row++)
            out[order[top + row]] = sums[row] + (add ? out[order[top + row]] : 0);
    }
}

/* out[j][i] = in[i][j], for entries that are runs of `run` numbers, in squares that stay in cache. */
WIDE static void transpose(const double *in, Size rows, Size columns, Size run, double *restrict out)
{
    for (Size left = 0; left < columns; left += SQUARE)
        for (Size top = 0; top < rows; top += SQUARE)
            for (Size j = left; j < MIN(left + SQUARE, columns); j++)
                for (Size i = top; i < MIN(top + SQUARE, rows); i++) {
                    const double *from = in + (i * columns + j) * run;
                    double *restrict to = out + (j * rows + i) * run;
                    if (run == 1) *to = *from;
                    else for (Size k = 0; k < run; k++) to[k] = from[k];
                }
}

BIND(multiply)
{
    Array starts, index, value, order, x, y;
    Size width;
    int add;
    PARSE("O&O&O&O&O&nO&p", longs, &starts, ints, &index, in, &value, longs, &order,
          in, &x, &width, out, &y, &add);
    if (!y.count) Py_RETURN_NONE;
    REQUIRE(width > 0 && value.count == TALL * index.count);
    Size rows = y.count / width;
    Size columns = x.count / width;
    REQUIRE(starts.count == (rows + TALL - 1) / TALL + 1 && order.count == rows);
    if (width == 1) {
        multiply_one(starts.data, index.data, value.data, order.data, x.data, y.data, rows, add);
        Py_RETURN_NONE;
    }
    double *packed = aligned_alloc(64, sizeof(double[PANEL]) * (columns + 1));
    if (!packed) return PyErr_NoMemory();
    multiply(starts.data, index.data, value.data, order.data, x.data, columns, width, y.data, rows, add, packed);
    free(packed);
    Py_RETURN_NONE;
}

BIND(transpose)
{
    Array x, y;
    Size rows, columns, run;
    PARSE("O&nnnO&", in, &x, &rows, &columns, &run, out, &y);
    REQUIRE(x.count == rows * columns * run && y.count == x.count);
    transpose(x.data, rows, columns, run, y.data);
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {ROW(multiply), ROW(transpose), {NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "tiles", NULL, 0, functions};

PyMODINIT_FUNC PyInit_tiles(void) { return PyModuleDef_Init(&module); }
