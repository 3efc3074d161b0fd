/* The rules of quadrature.py, fused with the moments of propagation.py.
 *
 * This is optional: without a compiler the NumPy code gives the same numbers in several times as
 * long. The symbols are those of the two Python files, which explain them. A rule's points lie in
 * the lanes of a few vectors, so one group's work stays in registers. The trapezoid rule walks out
 * from the mode, where NumPy's searches for its limits first; the two agree to about 1e-7.
 */
#include "_vectors.h"

#define NARROW 3        /* vectors of the first Gauss-Hermite rule */
#define WIDE 8          /* and of the second */
#define BATCH 32        /* groups that take each step of the first rule together */
#define STRIDE 2        /* vectors that the trapezoid rule adds at a time */
#define MAX_VECTORS 256 /* a group that needs more, or passes the next two limits, is left pending */
#define MAX_PREDICTOR 150.0
#define MAX_STEP 300.0   /* of scale * s */
#define MAX_PRODUCT 1e100
#define STEP_IN_SD 0.6 /* at which a normal density passes the trapezoid rule's check */
#define EACH(v) for (int v = 0; v < vectors; v++)

enum { EXPONENTIAL, LOGISTIC, RECIPROCAL }; /* kernel.CUMULANTS */
enum { DONE, PENDING, OUT_OF_RANGE };

typedef struct {
    const vec *table; /* rows: points, log weights, two tail polynomials */
    double widest, allowed;
} Hermite;

typedef struct {
    int binomial;
    double sign; /* -1 makes the cumulant exp(-predictor) */
    Hermite narrow, wide;
    double step, check, tail_drop; /* of the trapezoid rule */
    Cells cells;
    Py_ssize_t columns;
    const double *predictor, *size, *total, *scale, *curvature, *slope;
    char *pending;
    double *log_mass, *centre, *weight, *excess, *bend;
    double *expected; /* until a group's moments are taken, its cells' exp(sign * predictor) */
    double *cumulant; /* NULL unless the family has a shape */
    double *skewness; /* NULL unless it is wanted */
    /* Scratch for the observed information, or NULL. A group's columns are numbered as they occur. */
    vec *off_line;
    int32_t *column_of, *number_of;
} Work;

INLINE vec cumulant_of(const Work *w, vec odds) {
    if (!w->binomial) return odds;
    return w->cumulant ? log1p_of(odds) : log_of(odds + 1.0);
}

INLINE void take_growth(const Work *w, Py_ssize_t g, int vectors, const vec *points, vec *growth) {
    EACH(v) growth[v] = exp_of(w->sign * w->scale[g] * points[v]);
}

/* The group's log density at some ascending points, where exp(sign * scale * s) is `growth`. */
INLINE void log_density(const Work *w, Py_ssize_t g, int vectors, const vec *points,
                        const vec *growth, vec *restrict density) {
    double scale = w->scale[g], linear = w->total[g] * scale - w->slope[g];
    vec product[WIDE]; /* of 1 + odds over cells of one trial, which then share a logarithm */
    int multiplying = w->binomial && !w->cumulant, multiplied = 0;
    EACH(v) {
        density[v] = points[v] * (linear - w->curvature[g] / 2 * points[v]);
        product[v] = (vec){0} + 1.0;
    }
    for (int32_t c = w->cells.start[g]; c < w->cells.start[g + 1]; c++) {
        if (!multiplying || w->size[c] != 1) {
            EACH(v) density[v] -= w->size[c] * cumulant_of(w, w->expected[c] * growth[v]);
            continue;
        }
        if (product[vectors - 1][LANES - 1] > MAX_PRODUCT)
            EACH(v) density[v] -= log_of(product[v]), product[v] = (vec){0} + 1.0;
        EACH(v) product[v] *= 1.0 + w->expected[c] * growth[v];
        multiplied = 1;
    }
    if (multiplied) EACH(v) density[v] -= log_of(product[v]);
}

/* Turn log masses into probabilities. The logarithm of their sum is `peak` + log(the result). */
INLINE double normalise(int vectors, vec *p, double *peak) {
    vec top = p[0], mass = {0};
    EACH(v) top = larger(top, p[v]);
    top = larger(top, (vec){top[2], top[3], top[0], top[1]});
    top = larger(top, (vec){top[1], top[0], top[3], top[2]});
    EACH(v) mass += p[v] = exp_of(p[v] - top);
    double total = sum(mass), share = 1 / total;
    EACH(v) p[v] *= share;
    return *peak = top[0], total;
}

/* Add one cell's x * off_line to its group's sums, of which there are `count`. Returns that anew. */
INLINE int add_off_line(const Work *w, int32_t c, int vectors, const vec *off_line, int count) {
    const Cells *cells = &w->cells;
    for (Py_ssize_t i = 0; i < cells->dense; i++) {
        double x = cells->values[i * cells->patterns + cells->pattern[c]];
        EACH(v) w->off_line[i * vectors + v] += x * off_line[v];
    }
    for (Py_ssize_t f = 0; f < cells->factors; f++) {
        int32_t column = cells->codes[f * cells->patterns + cells->pattern[c]];
        if (column < 0) continue;
        int32_t i = w->number_of[column];
        if (i >= count || w->column_of[i] != column) {
            w->number_of[column] = i = count++, w->column_of[i] = column;
            EACH(v) w->off_line[i * vectors + v] = (vec){0};
        }
        EACH(v) w->off_line[i * vectors + v] += off_line[v];
    }
    return count;
}

INLINE void add_bend(const Work *w, int vectors, const vec *p, vec *weighted, int count) {
    for (int i = 0; i < count; i++) {
        double *row = w->bend + w->column_of[i] * w->columns;
        EACH(v) weighted[v] = p[v] * w->off_line[i * vectors + v];
        for (int j = 0; j <= i; j++) {
            vec product = {0};
            EACH(v) product += weighted[v] * w->off_line[j * vectors + v];
            row[w->column_of[j]] += sum(product);
        }
    }
}

/* `deviation` and `mean` are scratch. */
INLINE void take_moments(const Work *w, Py_ssize_t g, int vectors, const vec *points,
                         const vec *growth, const vec *p, vec *restrict deviation, vec *restrict mean) {
    vec first = {0}, second = {0}, third = {0};
    EACH(v) first += p[v] * points[v];
    w->centre[g] = sum(first);
    EACH(v) {
        deviation[v] = (points[v] - w->centre[g]) * w->scale[g];
        second += p[v] * deviation[v] * deviation[v];
    }
    double precision = 1 / sum(second);
    if (w->skewness) {
        EACH(v) third += p[v] * deviation[v] * deviation[v] * deviation[v];
        w->skewness[g] = sum(third) * precision * precision * precision;
    }
    int32_t begin = w->cells.start[g], end = w->cells.start[g + 1];
    int bends = w->off_line && end - begin > 1, count = (int)w->cells.dense;
    if (bends) memset(w->off_line, 0, count * vectors * sizeof(vec));

    for (int32_t c = begin; c < end; c++) {
        vec average = {0}, covariance = {0}, variance = {0};
        double base = w->expected[c];
        if (w->cumulant) {
            vec cumulant = {0};
            EACH(v) cumulant += p[v] * cumulant_of(w, base * growth[v]);
            w->cumulant[c] = w->size[c] * sum(cumulant);
        }
        EACH(v) {
            mean[v] = w->sign * base * growth[v];
            if (w->binomial) mean[v] /= mean[v] + 1.0;
            average += p[v] * mean[v];
            covariance += p[v] * mean[v] * deviation[v];
        }
        double size = w->size[c], middle = sum(average), line = sum(covariance) * precision;
        w->expected[c] = size * middle;
        w->weight[c] = size * line;
        if (!bends) continue;
        EACH(v) {
            variance += p[v] * (w->binomial ? mean[v] * (1.0 - mean[v]) : w->sign * mean[v]);
            mean[v] = size * (mean[v] - middle - line * deviation[v]);
        }
        w->excess[c] = size * (sum(variance) - line);
        count = add_off_line(w, c, vectors, mean, count);
    }
    if (bends) add_bend(w, vectors, p, mean, count);
}

/* Take the moments of the pending groups among `count` by a Gauss-Hermite rule, where it passes its
 * error check. Each step is one long chain of operations, so it runs over all the groups before the
 * next: the processor then works on several at once. */
INLINE void by_hermite(const Work *w, Py_ssize_t start, int count, const Hermite *rule, int vectors) {
    const vec *points = rule->table, *log_weights = points + vectors, *tail = log_weights + vectors;
    vec growth[BATCH * WIDE], p[BATCH * WIDE], deviation[WIDE], mean[WIDE];
    Py_ssize_t groups[BATCH];
    double total[BATCH];
    int chosen = 0;
    for (Py_ssize_t g = start; g < start + count; g++)
        groups[chosen] = g, chosen += w->pending[g] == PENDING && w->scale[g] <= rule->widest;
    for (int i = 0; i < chosen; i++) take_growth(w, groups[i], vectors, points, growth + i * vectors);
    for (int i = 0; i < chosen; i++) {
        log_density(w, groups[i], vectors, points, growth + i * vectors, p + i * vectors);
        EACH(v) p[i * vectors + v] += log_weights[v];
    }
    for (int i = 0; i < chosen; i++) total[i] = normalise(vectors, p + i * vectors, w->log_mass + groups[i]);
    for (int i = 0; i < chosen; i++) w->log_mass[groups[i]] += log(total[i]);
    for (int i = 0; i < chosen; i++) {
        vec first = {0}, second = {0}, *own = p + i * vectors;
        EACH(v) first += own[v] * tail[v], second += own[v] * tail[vectors + v];
        if (!(fabs(sum(first)) + fabs(sum(second)) < rule->allowed)) continue;
        take_moments(w, groups[i], vectors, points, growth + i * vectors, own, deviation, mean);
        w->pending[groups[i]] = DONE;
    }
}

/* `quadrature._mode`. Returns the log density's curvature there, or 0 if it is out of range. */
INLINE double find_mode(const Work *w, Py_ssize_t g, double *mode) {
    double scale = w->scale[g], low = -INFINITY, high = INFINITY, reach = 2 / scale, s = 0;
    for (int round = 0; round < 400 && fabs(scale * s) < MAX_STEP; round++, reach *= 1.5) {
        double growth = round ? exp(w->sign * scale * s) : 1, expected = 0, variance = 0;
        for (int32_t c = w->cells.start[g]; c < w->cells.start[g + 1]; c++) {
            double odds = w->expected[c] * growth, rest = w->binomial ? 1 / (1 + odds) : 1;
            expected += w->size[c] * w->sign * odds * rest;
            variance += w->size[c] * odds * rest * rest;
        }
        double gradient = scale * (w->total[g] - expected) - w->curvature[g] * s - w->slope[g];
        double bend = scale * scale * variance + w->curvature[g];
        if (gradient * gradient <= 0.01 * bend) return *mode = s, bend;
        *(gradient > 0 ? &low : &high) = s;
        s += fmax(-reach, fmin(reach, gradient / bend));
        if (!(low < s && s < high)) s = (low + high) / 2;
    }
    return 0;
}

/* Take a group's moments by trapezoid rules, each with half the step of the last, if one passes. */
INLINE int by_trapezoids(const Work *w, Py_ssize_t g) {
    vec points[2 * MAX_VECTORS], growth[2 * MAX_VECTORS], p[2 * MAX_VECTORS];
    vec deviation[MAX_VECTORS], mean[MAX_VECTORS];
    double mode = 0, scale = w->scale[g], bend = find_mode(w, g, &mode);
    if (!(bend > 0)) return 0;
    for (double step = fmin(w->step / scale, STEP_IN_SD / sqrt(bend));; step /= 2) {
        int first = MAX_VECTORS, end = first; /* the mode is the first point of this vector */
        for (int rising = 1, falling = 1; rising || falling;) {
            if (end - first == MAX_VECTORS) return 0;
            int at = rising ? (end += STRIDE) - STRIDE : (first -= STRIDE);
            for (int v = at; v < at + STRIDE; v++)
                points[v] = mode + step * ((vec){0, 1, 2, 3} + (double)(LANES * (v - MAX_VECTORS)));
            int outer = rising ? end - 1 : first, lane = rising ? LANES - 1 : 0;
            if (!(fabs(scale * points[outer][lane]) < MAX_STEP)) return 0;
            take_growth(w, g, STRIDE, points + at, growth + at);
            log_density(w, g, STRIDE, points + at, growth + at, p + at);
            if (p[outer][lane] < p[MAX_VECTORS][0] - w->tail_drop) *(rising ? &rising : &falling) = 0;
        }
        int vectors = end - first;
        double total = normalise(vectors, p + first, w->log_mass + g);
        w->log_mass[g] += log(total * step);
        vec mass = {0};
        EACH(v) mass += p[first + v];
        if (fabs(mass[0] - mass[1] + mass[2] - mass[3]) < w->check) {
            take_moments(w, g, vectors, points + first, growth + first, p + first, deviation, mean);
            return 1;
        }
    }
}

INLINE int in_range(const Work *w, Py_ssize_t first_group, Py_ssize_t end) {
    int all = 1;
    for (int32_t c = w->cells.start[first_group]; c < w->cells.start[end]; c++)
        all &= w->sign * w->predictor[c] < MAX_PREDICTOR;
    return all;
}

INLINE void run(const Work *work) {
    const Work copy = *work, *w = &copy; /* which the compiler knows that no store changes */
    Py_ssize_t c = 0;
    for (; c + LANES <= w->cells.cells; c += LANES)
        *(vec *)(w->expected + c) = exp_of(w->sign * *(const vec *)(w->predictor + c));
    for (; c < w->cells.cells; c++) w->expected[c] = exp(w->sign * w->predictor[c]);
    for (Py_ssize_t start = 0; start < w->cells.groups; start += BATCH) {
        Py_ssize_t end = start + BATCH < w->cells.groups ? start + BATCH : w->cells.groups;
        int all_in_range = in_range(w, start, end);
        for (Py_ssize_t g = start; g < end; g++)
            w->pending[g] = all_in_range || in_range(w, g, g + 1) ? PENDING : OUT_OF_RANGE;
        by_hermite(w, start, end - start, &w->narrow, NARROW);
        by_hermite(w, start, end - start, &w->wide, WIDE);
        for (Py_ssize_t g = start; g < end; g++)
            if (w->pending[g]) w->pending[g] = w->pending[g] == OUT_OF_RANGE || !by_trapezoids(w, g);
    }
    if (w->off_line) symmetrise(w->bend, w->columns);
}

DISPATCH(integrate, run, const Work *)

/* See kernel.tilted_moments. */
static PyObject *tilt(PyObject *module, PyObject *args) {
    Work w = {0};
    PyObject *tables, *cells, *in, *out;
    int kind, observed;
    if (!PyArg_ParseTuple(args, "ipn((dd)(dd))(ddd)OOOO", &kind, &observed, &w.columns,
                          &w.narrow.widest, &w.narrow.allowed, &w.wide.widest, &w.wide.allowed,
                          &w.step, &w.check, &w.tail_drop, &tables, &cells, &in, &out))
        return NULL;
    w.binomial = kind == LOGISTIC, w.sign = kind == RECIPROCAL ? -1.0 : 1.0;
    Borrowed held;
    held.count = 0;
    w.narrow.table = borrow(&held, tables, 0, sizeof(double), 4 * NARROW * LANES);
    w.wide.table = borrow(&held, tables, 1, sizeof(double), 4 * WIDE * LANES);
    w.cells = borrow_cells(&held, cells);
    Py_ssize_t groups = w.cells.groups, count = w.cells.cells;
    BORROW(w.predictor, in, 0, count), BORROW(w.size, in, 1, count), BORROW(w.total, in, 2, groups);
    BORROW(w.scale, in, 3, groups), BORROW(w.curvature, in, 4, groups), BORROW(w.slope, in, 5, groups);
    BORROW(w.pending, out, 0, groups), BORROW(w.log_mass, out, 1, groups);
    BORROW(w.centre, out, 2, groups), BORROW(w.expected, out, 3, count + 1);
    BORROW(w.weight, out, 4, count + 1), BORROW(w.excess, out, 5, observed ? count + 1 : ANY);
    BORROW(w.bend, out, 6, observed ? w.columns * w.columns : ANY);
    BORROW(w.cumulant, out, 7, ANY);
    if (held.length != count + 1) w.cumulant = NULL;
    BORROW(w.skewness, out, 8, ANY);
    if (held.length != groups) w.skewness = NULL;

    if (observed) {
        w.off_line = malloc((w.columns + 1) * MAX_VECTORS * sizeof(vec));
        w.column_of = calloc(2 * w.columns + 1, sizeof(int32_t));
        if (!w.off_line || !w.column_of) PyErr_NoMemory();
    }
    if (!PyErr_Occurred()) {
        for (int32_t i = 0; observed && i < w.cells.dense; i++) w.column_of[i] = i;
        if (observed) w.number_of = w.column_of + w.columns;
        Py_BEGIN_ALLOW_THREADS
        integrate(&w);
        Py_END_ALLOW_THREADS
    }
    free(w.off_line), free(w.column_of);
    return release(&held);
}

MODULE(_tilt, FUNCTION(tilt))
