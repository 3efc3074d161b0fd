/* What the compiled modules share: checked access to NumPy's arrays, and a module's boilerplate. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INTERFACE 3 /* compiled.py uses no build with another number */
#define INLINE static inline __attribute__((always_inline))
#define MAX_ARRAYS 512 /* of one call */
#define ANY (-1)

/* The arrays that one call holds. After an error `borrow` does nothing, so check once at the end. */
typedef struct {
    Py_buffer views[MAX_ARRAYS];
    int count;
    Py_ssize_t length; /* of the array borrowed last */
} Borrowed;

/* Item `place` of a tuple: a contiguous array of `length` values (or ANY number) of `size` bytes. */
static inline void *borrow(Borrowed *held, PyObject *tuple, int place, size_t size, Py_ssize_t length) {
    held->length = 0;
    if (PyErr_Occurred()) return NULL;
    if (held->count == MAX_ARRAYS) return PyErr_Format(PyExc_ValueError, "too many arrays");
    PyObject *array = PyTuple_GetItem(tuple, place);
    Py_buffer *view = held->views + held->count;
    if (!array || PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS) < 0) return NULL;
    held->count++;
    if ((size_t)view->itemsize != size || (length != ANY && (size_t)view->len != size * length))
        return PyErr_Format(PyExc_ValueError, "array %d has the wrong type or length", place);
    held->length = view->len / size;
    return view->buf;
}

#define BORROW(pointer, tuple, place, length) \
    ((pointer) = borrow(&held, tuple, place, sizeof *(pointer), length))

/* Give the arrays back. The result is None, or NULL after an error. */
static inline PyObject *release(Borrowed *held) {
    while (held->count) PyBuffer_Release(held->views + --held->count);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* Some cells in groups, with their fixed columns in the parts of a `CodedMatrix`. */
typedef struct {
    Py_ssize_t groups, cells, patterns, dense, factors;
    const int32_t *start, *pattern;
    const double *values; /* (dense, patterns) */
    const int32_t *codes; /* (factors, patterns) a column past the dense ones, or -1 */
} Cells;

/* From the tuple that `Groups.kernel_arrays` holds. */
static inline Cells borrow_cells(Borrowed *held, PyObject *tuple) {
    Cells c = {0};
    if (PyErr_Occurred()) return c;
    c.start = borrow(held, tuple, 0, sizeof *c.start, ANY), c.groups = held->length - 1;
    c.cells = held->length ? c.start[c.groups] : 0;
    c.pattern = borrow(held, tuple, 1, sizeof *c.pattern, c.cells);
    const int64_t *shape = borrow(held, tuple, 2, sizeof *shape, 3);
    if (shape) c.patterns = shape[0], c.dense = shape[1], c.factors = shape[2];
    c.values = borrow(held, tuple, 3, sizeof *c.values, c.dense * c.patterns);
    c.codes = borrow(held, tuple, 4, sizeof *c.codes, c.factors * c.patterns);
    return c;
}

/* Each pair of columns was added on one side of the diagonal only. Put the sum on both. */
static inline void symmetrise(double *matrix, Py_ssize_t width) {
    for (Py_ssize_t i = 0; i < width; i++)
        for (Py_ssize_t j = 0; j < i; j++)
            matrix[j * width + i] = matrix[i * width + j] += matrix[j * width + i];
}

/* Define `name(argument)`, which runs the INLINE function `body` with AVX2 where there is that. */
#if defined(__x86_64__)
#define DISPATCH(name, body, Type)                                                       \
    __attribute__((target("avx2,fma"))) static void name##_wide(Type a) { body(a); }     \
    static void name(Type a) {                                                           \
        if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) name##_wide(a); \
        else body(a);                                                                    \
    }
#else
#define DISPATCH(name, body, Type) \
    static void name(Type a) { body(a); }
#endif

#define FUNCTION(name) {#name, name, METH_VARARGS, NULL}
#define MODULE(name, ...)                                                                  \
    static PyMethodDef methods[] = {__VA_ARGS__, {NULL, NULL, 0, NULL}};                   \
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, #name, NULL, -1, methods};     \
    PyMODINIT_FUNC PyInit_##name(void) {                                                   \
        PyObject *module = PyModule_Create(&definition);                                   \
        if (module && PyModule_AddIntConstant(module, "INTERFACE", INTERFACE) < 0) Py_CLEAR(module); \
        return module;                                                                     \
    }
