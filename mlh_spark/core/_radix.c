/* Packing, counting and sorting 64-bit keys. See sorting.py. */
#include "_arrays.h"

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

/* A stable radix sort, most significant digit first, of `keys` into `home`, which is `keys` or
 * `spare`. Each call takes at least four bits. */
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

static PyObject *sort_keys(PyObject *module, PyObject *args) {
    PyObject *arrays;
    int low;
    if (!PyArg_ParseTuple(args, "Oi", &arrays, &low)) return NULL;
    Borrowed held;
    held.count = 0;
    uint64_t *keys, *spare;
    BORROW(keys, arrays, 0, ANY);
    BORROW(spare, arrays, 1, held.length);
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        sort(keys, spare, keys, held.length, low);
        Py_END_ALLOW_THREADS
    }
    return release(&held);
}

MODULE(_radix, FUNCTION(sort_keys))
