/* Python bindings of the kernels. Each checks its arrays' layout and lengths; _c.pyi has the types. */
#include "binding.h"
#include "matrices.h"
#include "vectors.h"

BIND(sweep)
{
    Array block, y, w, dots;
    Size k;
    double keep;
    PARSE("O&nO&dO&O&", in, &block, &k, in, &y, &keep, out, &w, out, &dots);
    REQUIRE(block.count == k * w.count && (!y.data || y.count == k));
    REQUIRE(!dots.data || dots.count == k + 1);
    sweep(block.data, k, w.count, y.data, keep, w.data, dots.data);
    Py_RETURN_NONE;
}

BIND(gram)
{
    Array block, w, result;
    Size k;
    PARSE("O&nO&O&", in, &block, &k, in, &w, out, &result);
    REQUIRE(block.count == k * w.count && result.count == k * k);
    gram(block.data, k, w.count, w.data, result.data);
    Py_RETURN_NONE;
}

BIND(l1_weights)
{
    Array x, w;
    double tau;
    PARSE("O&dO&", in, &x, &tau, out, &w);
    REQUIRE(x.count == w.count);
    return PyFloat_FromDouble(l1_weights(x.data, x.count, tau, w.data));
}

BIND(replace)
{
    Array x, next;
    double r[3];
    PARSE("O&O&", out, &x, in, &next);
    REQUIRE(x.count == next.count);
    replace(x.data, next.data, x.count, r);
    return Py_BuildValue("ddd", r[0], r[1], r[2]);
}

BIND(descent_column)
{
    Array block, w, d, h, last;
    double lambda, mu, damping, length, r[2];
    PARSE("O&O&O&O&O&dddd", out, &block, in, &w, in, &d, in, &h, out, &last, &lambda, &mu, &damping,
          &length);
    Size n = w.count;
    REQUIRE(block.count == 3 * n && d.count == n && h.count == n && last.count == n);
    descent_column(block.data, n, w.data, d.data, h.data, last.data, lambda, mu, damping, length, r);
    return Py_BuildValue("dd", r[0], r[1]);
}

BIND(descent_step)
{
    Array block, y, d;
    double r[4];
    PARSE("O&O&O&", out, &block, in, &y, in, &d);
    REQUIRE(block.count == 3 * d.count && y.count == 3);
    descent_step(block.data, d.count, y.data, d.data, r);
    return Py_BuildValue("dddd", r[0], r[1], r[2], r[3]);
}

BIND(checksum)
{
    Array values, keys;
    long long first, stride;
    Size width;
    PARSE("O&O&LnL", in, &values, longs, &keys, &first, &width, &stride);
    if (!values.count) return PyLong_FromLong(0);
    REQUIRE(keys.data ? keys.count == values.count : width > 0 && values.count % width == 0);
    return PyLong_FromUnsignedLongLong(
        checksum(values.data, values.count, keys.data, first, width, stride));
}

BIND(fingerprint)
{
    Array values, keys;
    long long first, stride;
    Size width;
    uint64_t totals[5] = {0};
    PARSE("O&O&LnL", in, &values, longs, &keys, &first, &width, &stride);
    if (values.count) {
        REQUIRE(keys.data ? keys.count == values.count : width > 0 && values.count % width == 0);
        fingerprint(values.data, values.count, keys.data, first, width, stride, totals);
    }
    return PyBytes_FromStringAndSize((const char *)totals, sizeof totals);
}

BIND(uniform)
{
    Array keys, result;
    long long seed;
    PARSE("O&LO&", longs, &keys, &seed, out, &result);
    REQUIRE(keys.count == result.count);
    uniform(keys.data, keys.count, seed, result.data);
    Py_RETURN_NONE;
}

BIND(sparse_times_rows)
{
    Array starts, index, value, x, y;
    Size width;
    PARSE("O&O&O&O&nO&", longs, &starts, ints, &index, in, &value, in, &x, &width, out, &y);
    REQUIRE(y.count == (starts.count - 1) * width && index.count == value.count);
    sparse_times_rows(starts.data, starts.count - 1, index.data, value.data, x.data, width, y.data);
    Py_RETURN_NONE;
}

BIND(project)
{
    Array image, rays;
    Size columns;
    double left, top, angle, spacing;
    int back;
    PARSE("O&nddddO&p", in, &image, &columns, &left, &top, &angle, &spacing, in, &rays, &back);
    REQUIRE(columns > 0 && image.count % columns == 0 && spacing > 0);
    project(image.data, image.count / columns, columns, left, top, angle, spacing, rays.data,
            rays.count, back);
    Py_RETURN_NONE;
}

BIND(bidiagonal_solve)
{
    Array diagonal, below, y, work;
    double beta, lambda;
    PARSE("O&O&ddO&O&", in, &diagonal, in, &below, &beta, &lambda, out, &y, out, &work);
    REQUIRE(diagonal.count == y.count && below.count == y.count && work.count == 2 * y.count);
    bidiagonal_solve(diagonal.data, below.data, y.count, beta, lambda, y.data, work.data);
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    ROW(sweep),          ROW(gram),         ROW(l1_weights),        ROW(replace),
    ROW(descent_column), ROW(descent_step), ROW(checksum),          ROW(uniform),
    ROW(sparse_times_rows), ROW(project),   ROW(bidiagonal_solve),  ROW(fingerprint),
    {NULL},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_c", NULL, 0, functions};

PyMODINIT_FUNC PyInit__c(void) { return PyModuleDef_Init(&module); }
