/* A stable radix sort of unsigned 64-bit keys, most significant digit first. See sorting.py. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#define INTERFACE 2 /* compiled.py uses no build with another number */
#define MAX_DIGIT 10 /* bits; the scatter writes to this many places, which must stay in cache */
#define FEW 24

static void insert(const uint64_t *from, uint64_t *to, size_t count, int low) {
    for (size_t i = 0; i < count; i++) {
        uint64_t key = from[i];
        size_t place = i;
        for (; place && to[place - 1] >> low > key >> low; place--) to[place] = to[place - 1];
        to[place] = key;
    }
}

/* Sort `keys` into `home`, which is `keys` or `spare`. Each call takes at least four bits. */
static void sort(uint64_t *keys, uint64_t *spare, uint64_t *home, size_t count, int low) {
    uint64_t differing = 0;
    for (size_t i = 1; i < count; i++) differing |= keys[i] ^ keys[0];
    differing >>= low;
    if (!differing) {
        if (home != keys) memcpy(home, keys, count * sizeof *keys);
        return;
    }
    if (count <= FEW) {
        insert(keys, home, count, low);
        return;
    }
    int top = 64 - __builtin_clzll(differing), width = 63 - __builtin_clzll(count);
    if (width > MAX_DIGIT) width = MAX_DIGIT;
    if (width > top) width = top;
    size_t digits = (size_t)1 << width, ends[1 << MAX_DIGIT], start = 0;
    int shift = low + top - width;

    memset(ends, 0, digits * sizeof *ends);
    for (size_t i = 0; i < count; i++) ends[keys[i] >> shift & (digits - 1)]++;
    for (size_t digit = 0; digit < digits; digit++) {
        size_t size = ends[digit];
        ends[digit] = start;
        start += size;
    }
    for (size_t i = 0; i < count; i++) spare[ends[keys[i] >> shift & (digits - 1)]++] = keys[i];

    /* Runs of small buckets are nearly in order, so one insertion sort serves a whole run. */
    size_t done = start = 0;
    for (size_t digit = 0; digit < digits; start = ends[digit++]) {
        if (ends[digit] - start <= FEW) continue;
        insert(spare + done, home + done, start - done, low);
        sort(spare + start, keys + start, home + start, ends[digit] - start, low);
        done = ends[digit];
    }
    insert(spare + done, home + done, count - done, low);
}

/* sorting.py has checked the arguments. */
static PyObject *radix(PyObject *module, PyObject *args) {
    Py_buffer keys, spare;
    int low;
    if (!PyArg_ParseTuple(args, "w*w*i", &keys, &spare, &low)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    sort(keys.buf, spare.buf, keys.buf, keys.len / sizeof(uint64_t), low);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&keys);
    PyBuffer_Release(&spare);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"sort", radix, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_radix", NULL, -1, methods};

PyMODINIT_FUNC PyInit__radix(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "INTERFACE", INTERFACE) < 0) Py_CLEAR(module);
    return module;
}
