/* The stored matrix: gathering its entries in little memory, and its products. */
#include "binding.h"
#include "entries.h"
#include "products.h"

static inline int bytes(PyObject *o, void *a) { return view(o, a, 0, "B", 1); }

BIND(pack)
{
    Array rows, columns, code;
    PARSE("O&O&O&", longs, &rows, longs, &columns, bytes, &code);
    REQUIRE(rows.count == columns.count && code.count >= 20 * rows.count);
    return PyLong_FromSsize_t(pack(rows.data, columns.data, rows.count, code.data));
}

BIND(unpack)
{
    Array code, rows, columns;
    PARSE("O&O&O&", bytes, &code, longs, &rows, longs, &columns);
    REQUIRE(rows.count == columns.count && code.count >= 2 * rows.count);
    unpack(code.data, rows.count, rows.data, columns.data);
    Py_RETURN_NONE;
}

BIND(count_bins)
{
    Array indices, counts;
    long long span;
    PARSE("O&LO&", longs, &indices, &span, longs, &counts);
    REQUIRE(span > 0 && counts.count > 0);
    count_bins(indices.data, indices.count, span, counts.data, counts.count);
    Py_RETURN_NONE;
}

BIND(locate)
{
    Array indices, cuts, owners, places;
    PARSE("O&O&O&O&", longs, &indices, longs, &cuts, longs, &owners, longs, &places);
    REQUIRE(owners.count == indices.count && places.count == indices.count && cuts.count > 1);
    REQUIRE(!indices.count || ((int64_t *)cuts.data)[cuts.count - 1] > 0);
    locate(indices.data, indices.count, cuts.data, cuts.count - 1, owners.data, places.data);
    Py_RETURN_NONE;
}

BIND(append)
{
    Array rows, places, given, next, index, value, offset;
    int shift;
    PARSE("O&O&O&iO&O&O&O&", longs, &rows, longs, &places, narrow_value, &given, &shift, longs, &next,
          narrow_index, &index, narrow_value, &value, bytes, &offset);
    REQUIRE(rows.count == places.count && rows.count == given.count && given.item == value.item);
    REQUIRE(index.count == value.count && index.count == offset.count && 0 <= shift && shift <= 8);
    Matrix matrix = {NULL, 0, index.data, value.data, index.item, value.item};
    append(matrix, rows.data, places.data, given.data, rows.count, shift, next.data, offset.data);
    Py_RETURN_NONE;
}

BIND(sort_slabs)
{
    Array starts, index, value, offset;
    int shift;
    PARSE("O&O&O&O&i", longs, &starts, narrow_index, &index, narrow_value, &value, bytes, &offset, &shift);
    REQUIRE(index.count == value.count && index.count == offset.count && 0 <= shift && shift <= 8);
    Matrix matrix = {starts.data, starts.count - 1, index.data, value.data, index.item, value.item};
    if (!sort_slabs(matrix, offset.data, shift)) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

BIND(product)
{
    Array starts, index, value, x, near;
    Size k, first, width;
    int forward;
    PARSE("O&O&O&O&nnO&np", longs, &starts, narrow_index, &index, narrow_value, &value, in, &x, &k,
          &first, out, &near, &width, &forward);
    REQUIRE((starts.count - 1) * k == x.count && index.count == value.count && 0 <= first && first < k);
    REQUIRE(((int64_t *)starts.data)[starts.count - 1] + SPARE <= index.count);
    REQUIRE(width == 1 || width == 4 || width == 8 || width == 16);
    Matrix matrix = {starts.data, starts.count - 1, index.data, value.data, index.item, value.item};
    product(matrix, (double *)x.data + first, k, MIN(width, k - first), near.data, width, forward);
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    ROW(pack), ROW(unpack), ROW(count_bins), ROW(locate), ROW(append), ROW(sort_slabs), ROW(product), {NULL},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "stored", NULL, 0, functions};

PyMODINIT_FUNC PyInit_stored(void) { return PyModuleDef_Init(&module); }
