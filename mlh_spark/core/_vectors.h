/* Four doubles side by side, with their exponentials and logarithms to within rounding. */
#include "_arrays.h"

#define LANES 4

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8)));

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
