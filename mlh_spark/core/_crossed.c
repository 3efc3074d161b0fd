/* The gathers and scatter-adds of crossed/incidence.py, and the column arithmetic of
 * crossed/columns.py.
 *
 * This is optional: without a compiler the NumPy code in those files gives the same numbers, to
 * rounding, in many times as long. They explain the symbols. The c columns of a node lie side by
 * side in memory, as (nodes, q, c), so one index serves them all.
 */
#include "_vectors.h"

#define MAX_COLUMNS 64 /* held for one group at a time; wider arrays go in several blocks */
#define FOR(i, count) for (Py_ssize_t i = 0; i < (count); i++)
#define WITHOUT_LOCK(call) \
    if (!PyErr_Occurred()) { Py_BEGIN_ALLOW_THREADS call; Py_END_ALLOW_THREADS }

typedef struct {
    Py_ssize_t groups, trees, q, c, main_nodes, other_nodes, first, last;
    const int32_t *places; /* (groups, trees): the main tree's node, then the others' */
    const double *z;       /* (groups, q), or NULL for 1 */
    const double *h, *x, *m, *values;
    const uint8_t *bits;
    double *main, *others, *out, *seen, *cavity;
    int job;
} Groups;

enum { TO_MAIN, TO_OTHERS, EFFECTS, SQUARES, SUMS, SIGNS };

#define FOUR(c, d) {-1, -1, c, d}, {1, -1, c, d}, {-1, 1, c, d}, {1, 1, c, d}
static const vec SIGNS_OF[16] = {FOUR(-1, -1), FOUR(1, -1), FOUR(-1, 1), FOUR(1, 1)}; /* 4 bits */

INLINE void gather(double *restrict w, const double *restrict node, const double *z, Py_ssize_t q,
                   Py_ssize_t stride, Py_ssize_t c) {
    FOR(i, q) FOR(j, c) w[j] += z ? z[i] * node[i * stride + j] : node[j];
}

INLINE void scatter(double *restrict node, const double *restrict w, const double *z, Py_ssize_t q,
                    Py_ssize_t stride, Py_ssize_t c) {
    FOR(i, q) FOR(j, c) node[i * stride + j] += z ? z[i] * w[j] : w[j];
}

/* Columns from `at` to `at + c` of every group, for any job and any effects. */
INLINE void any_columns(const Groups *a, int job, Py_ssize_t at, Py_ssize_t c) {
    const Py_ssize_t q = a->q, stride = a->c, size = q * stride, trees = a->trees;
    FOR(g, a->groups) {
        const int32_t *place = a->places + g * trees;
        const double *z = a->z ? a->z + g * q : NULL;
        double w[MAX_COLUMNS];
        if (job == SUMS) {
            FOR(j, c) w[j] = a->values[(at + j) * a->groups + g];
        } else if (job == SIGNS) {
            const uint8_t *bits = a->bits + g * ((stride + 7) / 8);
            FOR(j, c) w[j] = a->h[g] * (2 * (bits[(at + j) >> 3] >> ((at + j) & 7) & 1) - 1);
        } else {
            FOR(j, c) w[j] = 0;
            FOR(k, trees - 1) gather(w, a->x + place[k + 1] * size + at, z, q, stride, c);
            if (job != TO_MAIN) gather(w, a->m + place[0] * size + at, z, q, stride, c);
        }
        if (job == EFFECTS) {
            FOR(j, c) a->out[g * stride + at + j] = w[j];
        } else if (job == SQUARES) {
            FOR(j, c) a->out[g] += w[j] * w[j];
        } else {
            double factor = job == TO_MAIN ? -a->h[g] : job == TO_OTHERS ? a->h[g] : 1;
            FOR(j, c) w[j] *= factor;
            if (job != TO_OTHERS) scatter(a->main + place[0] * size + at, w, z, q, stride, c);
            if (job != TO_MAIN)
                FOR(k, trees - 1) scatter(a->others + place[k + 1] * size + at, w, z, q, stride, c);
        }
    }
}

/* The same for intercepts, with the columns in registers: `vectors` of four, and `rest` singly. */
#define ADD_FROM(node)                                    \
    do {                                                  \
        const double *from = (node);                      \
        FOR(v, vectors) w[v] += ((const vec *)from)[v];   \
        FOR(r, rest) last[r] += from[4 * vectors + r];    \
    } while (0)
#define ADD_TO(node)                                      \
    do {                                                  \
        double *to = (node);                              \
        FOR(v, vectors) ((vec *)to)[v] += w[v];           \
        FOR(r, rest) to[4 * vectors + r] += last[r];      \
    } while (0)
INLINE void plain_columns(const Groups *a, int job, Py_ssize_t at, int vectors, int rest) {
    const Groups b = *a; /* a copy, so that no store can be thought to change it */
    for (Py_ssize_t g = 0; g < b.groups; g++) {
        const int32_t *place = b.places + g * b.trees;
        vec w[8] = {{0}};
        double last[3] = {0};
        if (job == SUMS) {
            const double *value = b.values + at * b.groups + g;
            FOR(v, vectors) FOR(i, 4) w[v][i] = value[(4 * v + i) * b.groups];
            FOR(r, rest) last[r] = value[(4 * vectors + r) * b.groups];
        } else if (job == SIGNS) {
            const uint8_t *byte = b.bits + g * ((b.c + 7) / 8) + at / 8;
            FOR(v, vectors) w[v] = SIGNS_OF[byte[v / 2] >> v % 2 * 4 & 15];
        } else {
            FOR(k, b.trees - 1) ADD_FROM(b.x + place[k + 1] * b.c + at);
            if (job != TO_MAIN) ADD_FROM(b.m + place[0] * b.c + at);
        }
        if (job == EFFECTS) {
            FOR(r, rest) b.out[g * b.c + at + r] = last[r];
        } else if (job == SQUARES) {
            vec squares = {0};
            FOR(v, vectors) squares += w[v] * w[v];
            b.out[g] += sum(squares);
        } else {
            double factor = job == SUMS ? 1 : job == TO_MAIN ? -b.h[g] : b.h[g];
            FOR(v, vectors) w[v] *= factor;
            FOR(r, rest) last[r] *= factor;
            if (job != TO_OTHERS) ADD_TO(b.main + place[0] * b.c + at);
            if (job != TO_MAIN) FOR(k, b.trees - 1) ADD_TO(b.others + place[k + 1] * b.c + at);
        }
    }
}

#define WIDTH(n) \
    if (left >= n) { plain_columns(a, job, at, n / 4, n % 4); at += n; continue; }
INLINE void blocks(const Groups *a, int job) {
    for (Py_ssize_t at = 0, left; (left = a->c - at) > 0;) {
        if (!a->z && job == EFFECTS) {
            WIDTH(1)
        } else if (!a->z && (job == SIGNS || job == SQUARES)) {
            WIDTH(16)
        } else if (!a->z) {
            if (job != SUMS) { WIDTH(32) WIDTH(16) WIDTH(8) }
            WIDTH(5) WIDTH(4) WIDTH(2) WIDTH(1)
        }
        left = left < MAX_COLUMNS ? left : MAX_COLUMNS;
        any_columns(a, job, at, left), at += left;
    }
}

INLINE void over_groups(const Groups *a) {
    switch (a->job) {
        case TO_MAIN: blocks(a, TO_MAIN); break;
        case TO_OTHERS: blocks(a, TO_OTHERS); break;
        case EFFECTS: blocks(a, EFFECTS); break;
        case SQUARES: blocks(a, SQUARES); break;
        case SUMS: blocks(a, SUMS); break;
        default: blocks(a, SIGNS);
    }
}
DISPATCH(run_over_groups, over_groups, const Groups *)

/* From the tuple `Incidence._arrays`, whose places that class has checked. */
static Groups borrow_groups(Borrowed *held, PyObject *tuple) {
    Groups a = {0};
    const int64_t *shape = borrow(held, tuple, 0, sizeof *shape, 5);
    if (!shape) return a;
    a.groups = shape[0], a.trees = shape[1], a.q = shape[2];
    a.main_nodes = shape[3], a.other_nodes = shape[4];
    a.places = borrow(held, tuple, 1, sizeof *a.places, a.groups * a.trees);
    if (PyTuple_GET_SIZE(tuple) > 2) a.z = borrow(held, tuple, 2, sizeof *a.z, a.groups * a.q);
    else if (a.q != 1) PyErr_SetString(PyExc_ValueError, "vector effects need directions");
    return a;
}

static PyObject *groups_job(PyObject *module, PyObject *args) {
    PyObject *incidence, *t;
    Py_ssize_t c;
    int job;
    if (!PyArg_ParseTuple(args, "iO!nO!", &job, &PyTuple_Type, &incidence, &c, &PyTuple_Type, &t))
        return NULL;
    Borrowed held;
    held.count = 0;
    Groups a = borrow_groups(&held, incidence);
    Py_ssize_t main = a.main_nodes * a.q * c, others = a.other_nodes * a.q * c;
    a.job = job, a.c = c;
    if (job == SUMS || job == SIGNS) {
        BORROW(a.main, t, 0, main), BORROW(a.others, t, 1, others);
        if (job == SUMS) BORROW(a.values, t, 2, c * a.groups);
        else BORROW(a.h, t, 2, a.groups), BORROW(a.bits, t, 3, a.groups * ((c + 7) / 8));
    } else if (job == TO_MAIN) {
        BORROW(a.main, t, 0, main), BORROW(a.x, t, 1, others), BORROW(a.h, t, 2, a.groups);
    } else {
        BORROW(a.x, t, 1, others), BORROW(a.m, t, 2, main);
        if (job == TO_OTHERS) BORROW(a.others, t, 0, others), BORROW(a.h, t, 3, a.groups);
        else BORROW(a.out, t, 0, job == EFFECTS ? a.groups * c : a.groups);
    }
    WITHOUT_LOCK(run_over_groups(&a))
    return release(&held);
}

/* Belief propagation, for the trees from `first` to `last`. `out` is (nodes, q, q). */
INLINE void beliefs_with(const Groups *given, int plain, Py_ssize_t trees) {
    const Groups copy = *given, *a = &copy;
    const Py_ssize_t q = plain ? 1 : a->q;
    FOR(g, a->groups) {
        const double *z = plain ? NULL : a->z + g * q;
        double *cavity = a->cavity + g * trees, *seen = a->seen + g * trees;
        for (Py_ssize_t k = a->first; k < a->last; k++) {
            double *node = a->out + a->places[g * trees + k] * q * q, total = 0;
            if (!a->h) {
                FOR(i, q) FOR(j, q) total += plain ? *node : z[i] * node[i * q + j] * z[j];
                double share = 1 - total * seen[k];
                cavity[k] = (total > 0 ? total : 0) / (share > 1e-14 ? share : 1e-14);
                continue;
            }
            double h = a->h[g];
            if (a->cavity) {
                FOR(l, trees) total += l == k ? 0 : cavity[l];
                h = seen[k] = h / (1 + h * total);
            }
            FOR(i, q) FOR(j, q) node[i * q + j] += plain ? h : z[i] * h * z[j];
        }
    }
}
INLINE void beliefs(const Groups *a) {
    if (a->z) beliefs_with(a, 0, a->trees);
    else if (a->trees == 2) beliefs_with(a, 1, 2);
    else if (a->trees == 3) beliefs_with(a, 1, 3);
    else beliefs_with(a, 1, a->trees);
}
DISPATCH(run_beliefs, beliefs, const Groups *)

/* The arrays are `out`; then h, if precisions are to be added; then `cavity` and `seen`, if any. */
static PyObject *beliefs_job(PyObject *module, PyObject *args) {
    PyObject *incidence, *t;
    int main, adding;
    if (!PyArg_ParseTuple(args, "O!ppO!", &PyTuple_Type, &incidence, &main, &adding, &PyTuple_Type, &t))
        return NULL;
    Borrowed held;
    held.count = 0;
    Groups a = borrow_groups(&held, incidence);
    a.first = !main, a.last = main ? 1 : a.trees;
    BORROW(a.out, t, 0, (main ? a.main_nodes : a.other_nodes) * a.q * a.q);
    if (adding) BORROW(a.h, t, 1, a.groups);
    if (!adding || PyTuple_GET_SIZE(t) > 2) {
        BORROW(a.cavity, t, 1 + adding, a.groups * a.trees);
        BORROW(a.seen, t, 2 + adding, a.groups * a.trees);
    }
    WITHOUT_LOCK(run_beliefs(&a))
    return release(&held);
}

typedef struct {
    Py_ssize_t nodes, q, c;
    const int32_t *parent;
    const double *shrinkage, *precision, *gamma, *source, *keep, *scale;
    double *shift, *mean, *target;
    int job;
} Nodes;

enum { SMOOTH, COMBINE, DOTS };

INLINE void smooth_scalars(const Nodes *a, Py_ssize_t c) {
    for (Py_ssize_t n = a->nodes - 1; n > 0; n--) {
        double *restrict own = a->shift + n * c, *restrict above = a->shift + a->parent[n] * c;
        double shrinkage = a->shrinkage[n];
        FOR(j, c) above[j] += own[j] *= shrinkage;
    }
    for (Py_ssize_t n = 1; n < a->nodes; n++) {
        double *restrict own = a->shift + n * c, *restrict mean = a->mean + n * c;
        const double *restrict above = a->mean + a->parent[n] * c;
        double precision = a->precision[n], gamma = a->gamma[n];
        FOR(j, c) mean[j] = above[j] + gamma * (own[j] -= precision * above[j]);
    }
}

INLINE void smooth_vectors(const Nodes *a) {
    const Py_ssize_t q = a->q, c = a->c, size = q * c;
    for (Py_ssize_t n = a->nodes - 1; n > 0; n--) { /* a node's mean holds its message for now */
        double *restrict sent = a->mean + n * size;
        const double *own = a->shift + n * size, *s = a->shrinkage + n * q * q;
        FOR(j, size) sent[j] = 0;
        FOR(i, q) FOR(k, q) FOR(j, c) sent[i * c + j] += s[k * q + i] * own[k * c + j];
        FOR(j, size) a->shift[a->parent[n] * size + j] += sent[j];
    }
    for (Py_ssize_t n = 1; n < a->nodes; n++) {
        double *restrict own = a->shift + n * size, *restrict mean = a->mean + n * size;
        const double *above = a->mean + a->parent[n] * size;
        const double *precision = a->precision + n * q * q, *gamma = a->gamma + n * q * q;
        FOR(j, size) own[j] = mean[j], mean[j] = above[j];
        FOR(i, q) FOR(k, q) FOR(j, c) own[i * c + j] -= precision[i * q + k] * above[k * c + j];
        FOR(i, q) FOR(k, q) FOR(j, c) mean[i * c + j] += gamma[i * q + k] * own[k * c + j];
    }
}

INLINE void nodes_with(const Nodes *a, Py_ssize_t c) {
    double *restrict target = a->target;
    const double *restrict source = a->source, *restrict keep = a->keep, *restrict scale = a->scale;
    if (a->job == COMBINE) {
        FOR(n, a->nodes) FOR(j, c) target[n * c + j] = keep[j] * target[n * c + j] + scale[j] * source[n * c + j];
    } else if (a->job == DOTS) {
        FOR(n, a->nodes) FOR(j, c) target[j] += keep[n * c + j] * source[n * c + j];
    } else {
        FOR(j, a->q * c) a->mean[j] = 0;
        a->q == 1 ? smooth_scalars(a, c) : smooth_vectors(a);
    }
}

INLINE void over_nodes(const Nodes *a) {
    switch (a->c) {
        case 1: nodes_with(a, 1); break;
        case 4: nodes_with(a, 4); break;
        case 5: nodes_with(a, 5); break;
        case 16: nodes_with(a, 16); break;
        default: nodes_with(a, a->c);
    }
}
DISPATCH(run_over_nodes, over_nodes, const Nodes *)

/* `Smoother` has checked that each parent comes before its children. */
static PyObject *nodes_job(PyObject *module, PyObject *args) {
    PyObject *t;
    Nodes a;
    if (!PyArg_ParseTuple(args, "innnO!", &a.job, &a.nodes, &a.q, &a.c, &PyTuple_Type, &t)) return NULL;
    Borrowed held;
    held.count = 0;
    Py_ssize_t size = a.nodes * a.q * a.c, square = a.nodes * a.q * a.q;
    if (a.job == SMOOTH) {
        BORROW(a.shift, t, 0, size), BORROW(a.mean, t, 1, size), BORROW(a.parent, t, 2, a.nodes);
        BORROW(a.shrinkage, t, 3, square), BORROW(a.precision, t, 4, square), BORROW(a.gamma, t, 5, square);
    } else if (a.job == COMBINE) {
        BORROW(a.target, t, 0, size), BORROW(a.keep, t, 1, a.c);
        BORROW(a.source, t, 2, size), BORROW(a.scale, t, 3, a.c);
    } else {
        BORROW(a.target, t, 0, a.c), BORROW(a.keep, t, 1, size), BORROW(a.source, t, 2, size);
    }
    WITHOUT_LOCK(run_over_nodes(&a))
    return release(&held);
}

MODULE(_crossed, FUNCTION(groups_job), FUNCTION(beliefs_job), FUNCTION(nodes_job))
