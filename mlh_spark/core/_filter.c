/* filter.py and the statistics of sweep.py for random intercepts. See scalar_filter.py.
 *
 * This is optional: without a compiler the NumPy code gives the same numbers, to rounding.
 */
#include "_vectors.h"

#define MAX_LEVELS 33
#define MAX_DENSE 64 /* as in scalar_filter.py */
#define BLOCK 256     /* patterns whose columns stay in the first cache */
#define MAX_PRODUCT 1e100

/* A node's row of `messages`. After these come -dH/dgamma of its own level and of each below. */
enum { SHRINKAGE, PRECISION, SHIFT, SENSITIVITY };
/* A level's row of `totals`. After these comes its information against the same levels. */
enum { LOG_DETERMINANT, EXPLAINED, SQUARES, TRACE, MOVEMENT, RECOIL, INFORMATION };

typedef struct {
    Py_ssize_t nodes, groups, lower; /* lower: how many levels lie below */
    double gamma;
    const int64_t *parent, *node;
    const double *precision, *shift;                 /* of the groups' sites */
    const double *old_mean, *old_variance, *old_move; /* NULL before the first, or second, sweep */
    double *mean, *variance, *move;                  /* of the groups */
    double *messages, *posterior, *shrinkage, *totals;
} Level;

/* `filter_level`, which also adds each message to the parent's evidence. */
static void filter_level(const Level *l, double *above) {
    Py_ssize_t width = SENSITIVITY + 1 + l->lower;
    for (Py_ssize_t g = 0; g < l->groups; g++) {
        l->messages[l->node[g] * width + PRECISION] += l->precision[g];
        l->messages[l->node[g] * width + SHIFT] += l->shift[g];
    }
    double product = 1, log_determinant = 0, explained = 0;
    for (Py_ssize_t n = 0; n < l->nodes; n++) {
        double *m = l->messages + n * width, spread = 1 + l->gamma * m[PRECISION], s = 1 / spread;
        if (!(product < MAX_PRODUCT && product > 1 / MAX_PRODUCT))
            log_determinant += log(product), product = 1;
        product *= spread > 0 ? spread : NAN;
        explained += m[SHIFT] * m[SHIFT] * s;
        l->shrinkage[n] = m[SHRINKAGE] = s, m[PRECISION] *= s, m[SHIFT] *= s;
        m[SENSITIVITY] = m[PRECISION] * m[PRECISION];
        for (Py_ssize_t j = 1; j <= l->lower; j++) m[SENSITIVITY + j] *= s * s;
        if (!above) continue;
        double *parent = above + l->parent[n] * (width + 1);
        parent[PRECISION] += m[PRECISION], parent[SHIFT] += m[SHIFT];
        for (Py_ssize_t j = 0; j <= l->lower; j++) parent[SENSITIVITY + 1 + j] += m[SENSITIVITY + j];
    }
    l->totals[LOG_DETERMINANT] = log_determinant + log(product);
    l->totals[EXPLAINED] = l->gamma * explained;
}

/* `smooth_level` and `score_level`. A posterior is a mean and a variance side by side. */
static void smooth_level(const Level *l, const double *above) {
    Py_ssize_t width = SENSITIVITY + 1 + l->lower;
    double squares = 0, trace = 0, information[MAX_LEVELS] = {0};
    for (Py_ssize_t n = 0; n < l->nodes; n++) {
        const double *m = l->messages + n * width, s = m[SHRINKAGE];
        double mean = above ? above[2 * l->parent[n]] : 0;
        double variance = above ? above[2 * l->parent[n] + 1] : 0;
        double residual = m[SHIFT] - m[PRECISION] * mean, unexplained = 1 - m[PRECISION] * variance;
        l->posterior[2 * n] = mean + l->gamma * residual;
        l->posterior[2 * n + 1] = s * l->gamma + s * s * variance;
        squares += residual * residual, trace += unexplained * m[PRECISION];
        for (Py_ssize_t j = 0; j <= l->lower; j++)
            information[j] += unexplained * unexplained * m[SENSITIVITY + j];
    }
    l->totals[SQUARES] = squares, l->totals[TRACE] = trace;
    for (Py_ssize_t j = 0; j <= l->lower; j++) l->totals[INFORMATION + j] = information[j] / 2;
}

/* `sweep._marginal` and `sweep._move`. */
static void take_marginals(const Level *l) {
    double movement = 0, recoil = 0;
    for (Py_ssize_t g = 0; g < l->groups; g++) {
        double mean = l->mean[g] = l->posterior[2 * l->node[g]];
        double variance = l->posterior[2 * l->node[g] + 1];
        l->variance[g] = variance = variance < 0 ? 0 : variance;
        if (!l->old_mean) continue;
        double old = l->old_variance[g], precision = 1 / ((old > variance ? old : variance) + 1e-14);
        double step = l->move[g] = (mean - l->old_mean[g]) * sqrt(precision);
        double spread = l->move[l->groups + g] = (variance - old) * precision * M_SQRT1_2;
        movement += step * step + spread * spread;
        if (l->old_move) recoil += step * l->old_move[g] + spread * l->old_move[l->groups + g];
    }
    l->totals[MOVEMENT] = movement, l->totals[RECOIL] = recoil;
}

static Py_ssize_t count_levels(PyObject *levels) {
    Py_ssize_t count = PyTuple_Size(levels);
    if (count <= MAX_LEVELS) return count;
    return PyErr_SetString(PyExc_ValueError, "too many levels"), -1;
}

/* See ScalarFilter.sweep. */
static PyObject *sweep(PyObject *module, PyObject *args) {
    Level levels[MAX_LEVELS];
    PyObject *each = PyTuple_GetItem(args, 0);
    Py_ssize_t count = each ? count_levels(each) : -1, room = 1;
    if (count < 0) return NULL;
    Borrowed held;
    held.count = 0;
    double *gammas, *totals, *scratch = NULL;
    BORROW(gammas, args, 1, count), BORROW(totals, args, 2, count * (INFORMATION + count));
    for (Py_ssize_t d = 0; d < count && !PyErr_Occurred(); d++) {
        Level *l = levels + d;
        PyObject *in = PyTuple_GET_ITEM(each, d);
        l->lower = count - 1 - d, l->gamma = gammas[d], l->totals = totals + d * (INFORMATION + count);
        BORROW(l->parent, in, 0, ANY), l->nodes = held.length;
        BORROW(l->node, in, 1, ANY), l->groups = held.length;
        BORROW(l->precision, in, 2, l->groups), BORROW(l->shift, in, 3, l->groups);
        BORROW(l->old_mean, in, 4, ANY);
        if (held.length != l->groups) l->old_mean = NULL;
        BORROW(l->old_variance, in, 5, l->old_mean ? l->groups : ANY);
        BORROW(l->old_move, in, 6, ANY);
        if (held.length != 2 * l->groups) l->old_move = NULL;
        BORROW(l->mean, in, 7, l->groups), BORROW(l->variance, in, 8, l->groups);
        BORROW(l->move, in, 9, 2 * l->groups), BORROW(l->shrinkage, in, 10, l->nodes);
        room += l->nodes * (SENSITIVITY + 1 + l->lower + 2);
    }
    if (!PyErr_Occurred() && !(scratch = calloc(room, sizeof *scratch))) PyErr_NoMemory();
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        double *unused = scratch;
        for (Level *l = levels; l < levels + count; l++) {
            l->messages = unused, l->posterior = unused + l->nodes * (SENSITIVITY + 1 + l->lower);
            unused = l->posterior + 2 * l->nodes;
        }
        for (Py_ssize_t d = count - 1; d >= 0; d--)
            filter_level(levels + d, d ? levels[d - 1].messages : NULL);
        for (Py_ssize_t d = 0; d < count; d++) {
            smooth_level(levels + d, d ? levels[d - 1].posterior : NULL);
            take_marginals(levels + d);
        }
        Py_END_ALLOW_THREADS
    }
    free(scratch);
    return release(&held);
}

/* The normal equations. The walk is depth first, so each level holds the shifts A of one node only.
 * Column 0 is the response, then come the dense columns, then the coded ones. */
typedef struct {
    Cells cells;
    Py_ssize_t nodes, next_node, next_group;
    double gamma;
    const int64_t *parent, *node;
    const double *weight, *pull, *shrinkage;
    double *shift;    /* (width,) */
    int32_t *touched; /* the coded columns that may not be 0 in `shift` */
    char *is_touched;
    Py_ssize_t touches;
} Walk;

typedef struct {
    Walk *levels;
    Py_ssize_t count, width;
    double *gram, *by_pattern;
} Equations;

INLINE void add_coded(Walk *l, int32_t column, double value) {
    l->shift[column] += value;
    l->touched[l->touches] = column, l->touches += !l->is_touched[column], l->is_touched[column] = 1;
}

/* Add the group's cells to its node's shifts. */
INLINE void add_group(Walk *l, Py_ssize_t g, Py_ssize_t dense) {
    const Cells *cells = &l->cells;
    double sums[1 + MAX_DENSE];
    for (Py_ssize_t i = 0; i <= dense; i++) sums[i] = 0;
    for (int32_t c = cells->start[g]; c < cells->start[g + 1]; c++) {
        sums[0] += l->pull[c];
        for (Py_ssize_t i = 0; i < dense; i++)
            sums[1 + i] += l->weight[c] * cells->values[i * cells->patterns + cells->pattern[c]];
    }
    for (Py_ssize_t i = 0; i <= dense; i++) l->shift[i] += sums[i];
    for (Py_ssize_t f = 0; f < cells->factors; f++) {
        const int32_t *codes = cells->codes + f * cells->patterns;
        for (int32_t c = cells->start[g]; c < cells->start[g + 1]; c++)
            if (codes[cells->pattern[c]] >= 0) add_coded(l, 1 + codes[cells->pattern[c]], l->weight[c]);
    }
}

/* Integrate the node out: take gamma s A A' from the equations, and send s A to the parent. */
INLINE void finish_node(const Equations *e, Walk *l, Walk *above, Py_ssize_t dense) {
    double s = l->shrinkage[l->next_node++], *restrict a = l->shift, share = l->gamma * s;
    for (Py_ssize_t i = 0; i <= dense; i++)
        for (Py_ssize_t j = 0; j <= i; j++) e->gram[i * e->width + j] -= share * a[i] * a[j];
    int crowded = 3 * l->touches > e->width; /* then whole rows are quicker than scattered sums */
    for (Py_ssize_t t = 0; t < l->touches; t++) {
        int32_t column = l->touched[t];
        double *restrict row = e->gram + column * e->width, scaled = share * a[column];
        for (Py_ssize_t j = 0; j <= (crowded ? column : dense); j++) row[j] -= scaled * a[j];
        if (crowded) continue;
        for (Py_ssize_t u = 0; u <= t; u++) row[l->touched[u]] -= scaled * a[l->touched[u]];
    }
    for (Py_ssize_t i = 0; i <= dense; i++) {
        if (above) above->shift[i] += s * a[i];
        a[i] = 0;
    }
    while (l->touches) {
        int32_t column = l->touched[--l->touches];
        if (above) add_coded(above, column, s * a[column]);
        a[column] = 0, l->is_touched[column] = 0;
    }
}

INLINE double dot(const double *left, const double *right, Py_ssize_t count) {
    vec first = {0}, second = {0};
    Py_ssize_t i = 0;
    for (; i + 2 * LANES <= count; i += 2 * LANES) {
        first += *(const vec *)(left + i) * *(const vec *)(right + i);
        second += *(const vec *)(left + i + LANES) * *(const vec *)(right + i + LANES);
    }
    double total = sum(first + second);
    for (; i < count; i++) total += left[i] * right[i];
    return total;
}

/* Add the sums of t x and of w x x' over a level's cells, which are first added up by pattern. */
INLINE void add_cross_products(const Equations *e, const Walk *l, Py_ssize_t dense) {
    const Cells *cells = &l->cells;
    Py_ssize_t count = cells->patterns;
    double *pull = e->by_pattern, *weight = pull + count;
    memset(pull, 0, 2 * count * sizeof *pull);
    for (Py_ssize_t c = 0; c < cells->cells; c++)
        pull[cells->pattern[c]] += l->pull[c], weight[cells->pattern[c]] += l->weight[c];
    for (Py_ssize_t start = 0; start < count; start += BLOCK) {
        Py_ssize_t size = count - start < BLOCK ? count - start : BLOCK;
        const double *values = cells->values + start;
        for (Py_ssize_t j = 0; j <= dense; j++) {
            double weighted[BLOCK];
            for (Py_ssize_t u = 0; u < size; u++)
                weighted[u] = j ? weight[start + u] * values[(j - 1) * count + u] : pull[start + u];
            for (Py_ssize_t i = j ? j : 1; i <= dense; i++)
                e->gram[i * e->width + j] += dot(weighted, values + (i - 1) * count, size);
            for (Py_ssize_t f = 0; f < cells->factors; f++)
                for (Py_ssize_t u = 0; u < size; u++) {
                    int32_t column = cells->codes[f * count + start + u];
                    if (column >= 0) e->gram[(1 + column) * e->width + j] += weighted[u];
                }
        }
    }
    for (Py_ssize_t f = 0; f < cells->factors; f++)
        for (Py_ssize_t other = 0; other <= f; other++)
            for (Py_ssize_t u = 0; u < count; u++) {
                int32_t row = cells->codes[f * count + u], column = cells->codes[other * count + u];
                if (row >= 0 && column >= 0) e->gram[(1 + row) * e->width + 1 + column] += weight[u];
            }
}

INLINE void walk_with(const Equations *e, Py_ssize_t dense) {
    Walk *top = e->levels, *last = top + e->count - 1, *l = top;
    while (top->next_node < top->nodes) {
        if (l < last && l[1].next_node < l[1].nodes && l[1].parent[l[1].next_node] == l->next_node) {
            l++;
            continue;
        }
        if (l->next_group < l->cells.groups && l->node[l->next_group] == l->next_node)
            add_group(l, l->next_group++, dense);
        finish_node(e, l, l > top ? l - 1 : NULL, dense);
        l -= l > top;
    }
    for (l = top; l <= last; l++) add_cross_products(e, l, dense);
    symmetrise(e->gram, e->width);
}

/* A constant number of dense columns lets the compiler unroll the loops over them. */
#define WITH(dense) case dense: walk_with(e, dense); break
INLINE void walk(const Equations *e) {
    switch (e->levels->cells.dense) {
        WITH(1); WITH(2); WITH(3); WITH(4); WITH(5); WITH(6); WITH(7); WITH(8);
        default: walk_with(e, e->levels->cells.dense);
    }
}

DISPATCH(add_up, walk, const Equations *)

/* See ScalarFilter.normal_equations. */
static PyObject *normal_equations(PyObject *module, PyObject *args) {
    Walk levels[MAX_LEVELS] = {0};
    Equations e = {levels};
    PyObject *each, *arrays;
    if (!PyArg_ParseTuple(args, "OnO", &each, &e.width, &arrays)) return NULL;
    if ((e.count = count_levels(each)) < 0) return NULL;
    Borrowed held;
    held.count = 0;
    double *gammas;
    Py_ssize_t patterns = 1;
    BORROW(gammas, arrays, 0, e.count), BORROW(e.gram, arrays, 1, e.width * e.width);
    for (Py_ssize_t d = 0; d < e.count && !PyErr_Occurred(); d++) {
        Walk *l = levels + d;
        PyObject *in = PyTuple_GET_ITEM(each, d);
        l->gamma = gammas[d], l->cells = borrow_cells(&held, PyTuple_GetItem(in, 0));
        BORROW(l->parent, in, 1, ANY), l->nodes = held.length;
        BORROW(l->node, in, 2, l->cells.groups), BORROW(l->shrinkage, in, 3, l->nodes);
        BORROW(l->weight, in, 4, l->cells.cells), BORROW(l->pull, in, 5, l->cells.cells);
        if (l->cells.dense > MAX_DENSE) PyErr_SetString(PyExc_ValueError, "too many dense columns");
        if (l->cells.patterns > patterns) patterns = l->cells.patterns;
        l->shift = calloc(e.width, sizeof *l->shift), l->is_touched = calloc(e.width, 1);
        l->touched = calloc(e.width + 1, sizeof *l->touched);
        if (!l->shift || !l->is_touched || !l->touched) PyErr_NoMemory();
    }
    if (!(e.by_pattern = malloc(2 * patterns * sizeof *e.by_pattern))) PyErr_NoMemory();
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        add_up(&e);
        Py_END_ALLOW_THREADS
    }
    for (Walk *l = levels; l < levels + e.count; l++) free(l->shift), free(l->is_touched), free(l->touched);
    free(e.by_pattern);
    return release(&held);
}

MODULE(_filter, FUNCTION(sweep), FUNCTION(normal_equations))
