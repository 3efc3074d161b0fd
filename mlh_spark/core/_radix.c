/* Packing, counting and sorting 64-bit keys. See sorting.py. */
#include "_arrays.h"

#define MAX_DIGIT 10 /* bits; the scatter writes to this many places, which must stay in cache */
#define FEW 24
#define BLOCK 2048    /* keys that are packed at a time */
#define AHEAD 16      /* keys by which the hash table is fetched ahead */
#define MAX_COLUMNS 63 /* one bit each */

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

#define APPEND(Type) \
    for (Py_ssize_t i = start; i < end; i++) keys[i] = keys[i] << bits[c] | ((Type *)codes[c])[i]

/* See sorting.pack_codes. */
static PyObject *pack_codes(PyObject *module, PyObject *args) {
    PyObject *columns = PyTuple_GetItem(args, 0);
    Py_ssize_t count = columns ? PyTuple_Size(columns) : -1;
    if (count < 0) return NULL;
    if (count > MAX_COLUMNS) return PyErr_Format(PyExc_ValueError, "too many columns");
    Borrowed held;
    held.count = 0;
    uint64_t *keys;
    const int64_t *bits, *sizes;
    const void *codes[MAX_COLUMNS];
    BORROW(bits, args, 1, count), BORROW(sizes, args, 2, count), BORROW(keys, args, 3, ANY);
    Py_ssize_t rows = held.length;
    for (int c = 0; c < count && !PyErr_Occurred(); c++) codes[c] = borrow(&held, columns, c, sizes[c], rows);
    if (PyErr_Occurred()) return release(&held);
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t start = 0; start < rows; start += BLOCK) {
        Py_ssize_t end = start + BLOCK < rows ? start + BLOCK : rows;
        memset(keys + start, 0, (end - start) * sizeof *keys);
        for (int c = 0; c < count; c++) {
            if (sizes[c] == 1) APPEND(uint8_t);
            else if (sizes[c] == 2) APPEND(uint16_t);
            else if (sizes[c] == 4) APPEND(uint32_t);
            else APPEND(uint64_t);
        }
    }
    Py_END_ALLOW_THREADS
    return release(&held);
}

INLINE size_t slot_of(uint64_t key, int bits) {
    key *= 0x9E3779B97F4A7C15ull;
    return (key ^ key >> 32) * 0xBF58476D1CE4E5B9ull >> (64 - bits);
}

/* See sorting.sum_by_key. The distinct keys move to the front; a slot holds such a place, plus 1. */
static PyObject *sum_by_key(PyObject *module, PyObject *args) {
    Borrowed held;
    held.count = 0;
    uint64_t *keys;
    int64_t *sums;
    const int64_t *counts;
    BORROW(keys, args, 0, ANY);
    Py_ssize_t rows = held.length, distinct = 0;
    BORROW(sums, args, 1, rows), BORROW(counts, args, 2, ANY);
    if (held.length != rows) counts = NULL;
    int bits = 64 - __builtin_clzll(rows + rows / 4 + 1);
    uint32_t *slots = bits > 32 ? NULL : calloc((size_t)1 << bits, sizeof *slots);
    if (!slots) PyErr_NoMemory();
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < rows; i++) {
            if (i + AHEAD < rows) {
                __builtin_prefetch(slots + slot_of(keys[i + AHEAD], bits));
                uint32_t place = slots[slot_of(keys[i + AHEAD / 2], bits)];
                __builtin_prefetch(keys + place), __builtin_prefetch(sums + place);
            }
            uint64_t key = keys[i];
            size_t slot = slot_of(key, bits);
            while (slots[slot] && keys[slots[slot] - 1] != key) slot = (slot + 1) & (((size_t)1 << bits) - 1);
            if (!slots[slot]) keys[distinct] = key, sums[distinct] = 0, slots[slot] = ++distinct;
            sums[slots[slot] - 1] += counts ? counts[i] : 1;
        }
        Py_END_ALLOW_THREADS
    }
    free(slots);
    PyObject *done = release(&held);
    Py_XDECREF(done);
    return done ? PyLong_FromSsize_t(distinct) : NULL;
}

MODULE(_radix, FUNCTION(sort_keys), FUNCTION(pack_codes), FUNCTION(sum_by_key))
