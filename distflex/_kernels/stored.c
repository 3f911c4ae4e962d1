/* The stored matrix: gathering its entries in little memory, and its products. */
#include "binding.h"
#include "packs.h"
#include "entries.h"
#include "products.h"

static inline int bytes(PyObject *o, void *a) { return view(o, a, 0, "B", 1); }

BIND(pack)
{
    Array rows, columns, values, counts, code;
    long long span;
    PARSE("O&O&O&LO&O&", longs, &rows, longs, &columns, in, &values, &span, longs, &counts, bytes, &code);
    REQUIRE(rows.count == values.count && columns.count == values.count);
    REQUIRE(span > 0 && counts.count > 0 && code.count >= MOST_BYTES * values.count);
    int value_bytes = bytes_needed(values.data, values.count);
    Size size = pack(rows.data, columns.data, values.data, values.count, value_bytes, span,
                     counts.data, counts.count, code.data);
    return Py_BuildValue("ni", size, value_bytes);
}

BIND(split)
{
    Array pack, cuts, ends, code;
    PARSE("O&O&O&O&", bytes, &pack, longs, &cuts, longs, &ends, bytes, &code);
    REQUIRE(ends.count > 0 && cuts.count == ends.count + 1);
    REQUIRE(!pack.count || ((int64_t *)cuts.data)[ends.count] > 0);
    Cursor *cursors = calloc(ends.count, sizeof(Cursor));
    if (!cursors) return PyErr_NoMemory();
    split(pack, cuts.data, ends.count, ends.data, code.data, cursors);
    free(cursors);
    Py_RETURN_NONE;
}

BIND(tally)
{
    Array pack, counts, flags, rows;
    PARSE("O&O&O&O&", bytes, &pack, longs, &counts, bytes, &flags, longs, &rows);
    Size least_entry_bytes = sizeof(int16_t) + sizeof(float);
    REQUIRE(flags.data || rows.count >= pack.count / least_entry_bytes);
    return PyLong_FromSsize_t(tally(pack, counts.data, flags.data, rows.data));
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
    Array pack, seen, table, next, index, value, offset;
    int shift;
    PARSE("O&O&O&iO&O&O&O&", bytes, &pack, longs, &seen, longs, &table, &shift, longs, &next,
          narrow_index, &index, narrow_value, &value, bytes, &offset);
    REQUIRE(index.count == value.count && index.count == offset.count && 0 <= shift && shift <= 8);
    Matrix matrix = {NULL, 0, index.data, value.data, index.item, value.item};
    append(matrix, pack, seen, table.data, shift, next.data, offset.data);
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
    Array starts, index, value, x, y;
    Size k, first, width;
    int forward;
    PARSE("O&O&O&O&nnO&np", longs, &starts, narrow_index, &index, narrow_value, &value, in, &x, &k,
          &first, out, &y, &width, &forward);
    REQUIRE((starts.count - 1) * k == x.count && index.count == value.count && 0 <= first && first < k);
    REQUIRE(((int64_t *)starts.data)[starts.count - 1] + SPARE <= index.count);
    REQUIRE(width == 1 || width == 4 || width == 8 || width == 16);
    Matrix matrix = {starts.data, starts.count - 1, index.data, value.data, index.item, value.item};
    product(matrix, (double *)x.data + first, k, MIN(width, k - first), y.data, width, forward);
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {
    ROW(pack), ROW(split), ROW(tally), ROW(locate), ROW(append), ROW(sort_slabs), ROW(product), {NULL},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "stored", NULL, -1, functions};

PyMODINIT_FUNC PyInit_stored(void)
{
    PyObject *made = PyModule_Create(&module);
    if (!made || PyModule_AddIntMacro(made, MOST_BYTES)) return NULL;
    return made;
}
