/* The Gauss-Hermite rungs of quadrature.py, fused with the moments of propagation.py.
 *
 * This is optional: without a compiler the NumPy code gives the same numbers, to rounding, in
 * several times as long. The symbols are those of the two Python files, which explain them. A
 * rule's points lie in the lanes of a few vectors, so one group's work stays in registers.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>

#define INTERFACE 2 /* compiled.py uses no build with another number */
#define LANES 4
#define MAX_VECTORS 8
#define MAX_PREDICTOR 150.0
#define INLINE static inline __attribute__((always_inline))
#define EACH(v) for (int v = 0; v < vectors; v++)

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8)));

enum { EXPONENTIAL, LOGISTIC, RECIPROCAL }; /* kernel.CUMULANTS */

typedef struct {
    int binomial, vectors;
    double sign; /* -1 makes the cumulant exp(-predictor) */
    double widest, allowed;
    Py_ssize_t groups, columns;
    const vec *rule; /* rows: points, log weights, two tail polynomials */
    const int32_t *start, *pattern;
    const double *predictor, *size, *total, *scale, *curvature, *slope, *fixed;
    char *pending;
    double *log_mass, *centre, *expected, *weight, *excess, *bend;
    double *cumulant; /* NULL unless the family has a shape */
    vec *off_line; /* scratch, columns x vectors; NULL unless the observed information is wanted */
} Work;

static const double ROUNDER = 6755399441055744.0; /* 1.5 * 2^52: adding it rounds to an integer */
static const double LN2_HIGH = 0.6931471803691238, LN2_LOW = 1.9082149292705877e-10;

INLINE double sum(vec x) { return (x[0] + x[1]) + (x[2] + x[3]); }

INLINE vec larger(vec a, vec b) {
    bits first = (bits)(a > b);
    return (vec)(((bits)a & first) | ((bits)b & ~first));
}

/* e^x = 2^k e^r with |r| <= log(2) / 2, for x below 700. */
INLINE vec exp_of(vec x) {
    x = larger((vec){0} - 700.0, x);
    vec shifted = x * M_LOG2E + ROUNDER, k = shifted - ROUNDER;
    vec r = x - k * LN2_HIGH - k * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    vec low = (1.0 + r) + r2 * (1.0 / 2 + r * (1.0 / 6));
    vec middle = (1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040));
    vec high = (1.0 / 40320 + r * (1.0 / 362880)) + r2 * (1.0 / 3628800 + r * (1.0 / 39916800));
    high += r4 * (1.0 / 479001600 + r * (1.0 / 6227020800.0));
    return (low + r4 * (middle + r4 * high)) * (vec)(((bits)shifted + 1023) << 52);
}

/* log x = k log 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^k m and m is within sqrt(2) of 1. */
INLINE vec log_of(vec x) {
    bits exponent = ((bits)x - 0x3FE6A09E667F3BCDull) >> 52; /* x >= 1 */
    vec m = (vec)((bits)x - (exponent << 52));
    vec k = (vec)(exponent | 0x4338000000000000ull) - ROUNDER;
    vec s = (m - 1.0) / (m + 1.0), t = s * s, t2 = t * t, t4 = t2 * t2;
    vec low = (2.0 + t * (2.0 / 3)) + t2 * (2.0 / 5 + t * (2.0 / 7));
    vec high = (2.0 / 9 + t * (2.0 / 11)) + t2 * (2.0 / 13 + t * (2.0 / 15));
    high += t4 * (2.0 / 17 + t * (2.0 / 19));
    return k * M_LN2 + s * (low + t4 * high);
}

/* log(1 + x) with the digits of a small x that the sum rounds away. */
INLINE vec log1p_of(vec x) {
    vec rounded = x + 1.0;
    return log_of(rounded) + (x - (rounded - 1.0)) / rounded;
}

INLINE vec cumulant_of(const Work *w, vec odds) {
    if (!w->binomial) return odds;
    return w->cumulant ? log1p_of(odds) : log_of(odds + 1.0);
}

/* Fill in the group's probabilities, and say whether they pass the error check. It leaves each
 * cell's exp(sign * predictor) in `expected`. */
INLINE int weigh(const Work *w, Py_ssize_t g, int vectors, vec *growth, vec *probability) {
    const vec *points = w->rule, *log_weights = points + vectors, *tail = log_weights + vectors;
    double scale = w->scale[g], linear = w->total[g] * scale - w->slope[g];
    vec density[MAX_VECTORS];
    EACH(v) {
        growth[v] = exp_of(w->sign * scale * points[v]);
        density[v] = log_weights[v] + points[v] * (linear - w->curvature[g] / 2 * points[v]);
    }
    for (int32_t c = w->start[g]; c < w->start[g + 1]; c++) {
        if (!(w->sign * w->predictor[c] < MAX_PREDICTOR)) return 0;
        double base = w->expected[c] = exp(w->sign * w->predictor[c]);
        EACH(v) density[v] -= w->size[c] * cumulant_of(w, base * growth[v]);
    }
    vec top = density[0], mass = {0}, first = {0}, second = {0};
    EACH(v) top = larger(top, density[v]);
    double peak = fmax(fmax(top[0], top[1]), fmax(top[2], top[3]));
    EACH(v) mass += probability[v] = exp_of(density[v] - peak);
    double total = sum(mass), share = 1 / total;
    EACH(v) {
        probability[v] *= share;
        first += probability[v] * tail[v];
        second += probability[v] * tail[vectors + v];
    }
    w->log_mass[g] = peak + log(total);
    return fabs(sum(first)) + fabs(sum(second)) < w->allowed;
}

INLINE void take_moments(const Work *w, Py_ssize_t g, int vectors, const vec *growth, const vec *p) {
    vec deviation[MAX_VECTORS], mean[MAX_VECTORS], first = {0}, second = {0};
    EACH(v) first += p[v] * w->rule[v];
    w->centre[g] = sum(first);
    EACH(v) {
        deviation[v] = (w->rule[v] - w->centre[g]) * w->scale[g];
        second += p[v] * deviation[v] * deviation[v];
    }
    double precision = 1 / sum(second);
    Py_ssize_t columns = w->columns;
    int bends = w->off_line && w->start[g + 1] - w->start[g] > 1;
    if (bends) memset(w->off_line, 0, columns * vectors * sizeof(vec));

    for (int32_t c = w->start[g]; c < w->start[g + 1]; c++) {
        vec average = {0}, covariance = {0}, variance = {0};
        if (w->cumulant) {
            vec cumulant = {0};
            EACH(v) cumulant += p[v] * cumulant_of(w, w->expected[c] * growth[v]);
            w->cumulant[c] = w->size[c] * sum(cumulant);
        }
        EACH(v) {
            mean[v] = w->sign * w->expected[c] * growth[v];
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
        const double *x = w->fixed + w->pattern[c] * columns;
        for (Py_ssize_t i = 0; i < columns; i++) EACH(v) w->off_line[i * vectors + v] += x[i] * mean[v];
    }
    for (Py_ssize_t i = 0; bends && i < columns; i++) {
        EACH(v) mean[v] = p[v] * w->off_line[i * vectors + v];
        for (Py_ssize_t j = 0; j <= i; j++) { /* the lower triangle only */
            vec product = {0};
            EACH(v) product += mean[v] * w->off_line[j * vectors + v];
            w->bend[i * columns + j] += sum(product);
        }
    }
}

INLINE void run_with(const Work *w, int vectors) {
    vec growth[MAX_VECTORS], probability[MAX_VECTORS];
    for (Py_ssize_t g = 0; g < w->groups; g++) {
        if (w->pending[g] && w->scale[g] <= w->widest && weigh(w, g, vectors, growth, probability)) {
            take_moments(w, g, vectors, growth, probability);
            w->pending[g] = 0;
        }
    }
}

/* A constant count lets the compiler unroll the first rule, which nearly all groups take. */
INLINE void run(const Work *w) { w->vectors == 3 ? run_with(w, 3) : run_with(w, w->vectors); }

#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) static void run_wide(const Work *w) { run(w); }
#endif

static void dispatch(const Work *w) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        run_wide(w);
        return;
    }
#endif
    run(w);
}

/* kernel.py has checked the arrays' types and lengths. */
static PyObject *tilt(PyObject *module, PyObject *args) {
    enum { READ = 10, ARRAYS = 18 };
    Py_buffer b[ARRAYS];
    Work w;
    int kind, observed;
    if (!PyArg_ParseTuple(
            args, "ipddny*y*y*y*y*y*y*y*y*y*w*w*w*w*w*w*w*w*", &kind, &observed, &w.widest,
            &w.allowed, &w.columns, b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6, b + 7, b + 8,
            b + 9, b + 10, b + 11, b + 12, b + 13, b + 14, b + 15, b + 16, b + 17))
        return NULL;
    w.binomial = kind == LOGISTIC, w.sign = kind == RECIPROCAL ? -1.0 : 1.0;
    w.cumulant = b[17].len ? b[17].buf : NULL;
    w.rule = b[0].buf, w.start = b[1].buf, w.pattern = b[2].buf, w.fixed = b[3].buf;
    w.predictor = b[4].buf, w.size = b[5].buf, w.total = b[6].buf;
    w.scale = b[7].buf, w.curvature = b[8].buf, w.slope = b[9].buf;
    w.pending = b[READ].buf, w.log_mass = b[11].buf, w.centre = b[12].buf;
    w.expected = b[13].buf, w.weight = b[14].buf, w.excess = b[15].buf, w.bend = b[16].buf;
    w.groups = b[READ].len, w.vectors = (int)(b[0].len / (4 * sizeof(vec)));
    w.off_line = observed ? malloc((w.columns + 1) * MAX_VECTORS * sizeof(vec)) : NULL;

    if (b[0].len % (4 * sizeof(vec)) || w.vectors < 1 || w.vectors > MAX_VECTORS) {
        PyErr_SetString(PyExc_ValueError, "a rule has 4, 8, ... or 32 points");
    } else if (observed && !w.off_line) {
        PyErr_NoMemory();
    } else {
        Py_BEGIN_ALLOW_THREADS
        dispatch(&w);
        Py_END_ALLOW_THREADS
    }
    free(w.off_line);
    for (int i = 0; i < ARRAYS; i++) PyBuffer_Release(b + i);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {{"tilt", tilt, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_tilt", NULL, -1, methods};

PyMODINIT_FUNC PyInit__tilt(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "INTERFACE", INTERFACE) < 0) Py_CLEAR(module);
    return module;
}
