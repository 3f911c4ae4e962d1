/* What every compiled module needs to take NumPy arrays as arguments. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef Py_ssize_t Size;
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define INLINE static inline __attribute__((always_inline))

/* One build serves every node of a cluster: the loader picks the widest version that runs. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define WIDE __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define WIDE
#endif

/* The memory of an argument, which the argument tuple keeps alive for the call. */
typedef struct {
    void *data;
    Size count, item;
} Array;

/* Accepts None, or a contiguous array whose type is one of the `struct` module's letters in `kinds`
 * and whose entries have `item` bytes (0 for any size). */
static inline int view(PyObject *object, Array *array, int flags, const char *kinds, Size item)
{
    Py_buffer buffer;
    *array = (Array){NULL, 0, item};
    if (object == Py_None) return 1;
    if (PyObject_GetBuffer(object, &buffer, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) return 0;
    const char *kind = buffer.format;
    if (*kind == (PY_LITTLE_ENDIAN ? '<' : '>')) kind++; /* This machine's byte order is no change. */
    int fits = strchr(kinds, *kind) && (!item || buffer.itemsize == item);
    *array = (Array){buffer.buf, buffer.len / buffer.itemsize, buffer.itemsize};
    PyBuffer_Release(&buffer);
    if (!fits) PyErr_SetString(PyExc_TypeError, "a kernel got an array of the wrong type");
    return fits;
}

/* Converters for PARSE's "O&": doubles to read, doubles to write, and the other types. */
static inline int in(PyObject *o, void *a) { return view(o, a, 0, "d", 8); }
static inline int out(PyObject *o, void *a) { return view(o, a, PyBUF_WRITABLE, "d", 8); }
static inline int longs(PyObject *o, void *a) { return view(o, a, 0, "lq", 8); }
static inline int ints(PyObject *o, void *a) { return view(o, a, 0, "i", 4); }
static inline int narrow_index(PyObject *o, void *a) { return view(o, a, 0, "HI", 0); }
static inline int narrow_value(PyObject *o, void *a) { return view(o, a, 0, "fd", 0); }

#define BIND(name) static PyObject *py_##name(PyObject *self, PyObject *args)
#define PARSE(...) if (!PyArg_ParseTuple(args, __VA_ARGS__)) return NULL
#define REQUIRE(condition) \
    if (!(condition)) return PyErr_Format(PyExc_ValueError, "%s needs %s", __func__, #condition)
#define ROW(name) {#name, py_##name, METH_VARARGS, NULL}
