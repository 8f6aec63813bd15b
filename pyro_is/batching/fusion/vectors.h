/* Arithmetic on vectors of doubles, one draw to a lane, in the vector extensions of GCC and Clang. */

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double V __attribute__((vector_size(8 * LANES), may_alias));
typedef __INT64_TYPE__ M __attribute__((vector_size(8 * LANES)));
typedef __UINT64_TYPE__ U __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define SHARED static __attribute__((noinline, unused))
#define INF __builtin_inf()
#define LN2_HIGH 6.93147180369123816490e-01
#define LN2_LOW 1.90821492927058770002e-10
#define LOG_ROOT_TWO_PI 0.91893853320467274178
#define ROUNDER 6755399441055744.0 /* 1.5 * 2^52: adding it leaves the nearest integer in the low bits */
#define choose(mask, a, b) select_bits((M)(mask), a, b)
#define truth(mask) ((V)((M)(mask) & (M)all(1.0)))

double sin(double), cos(double), tan(double), atan(double), sinh(double), cosh(double), asinh(double);
double atanh(double), erf(double), erfc(double), floor(double), lgamma(double), log(double), log1p(double);
double ceil(double), trunc(double), nearbyint(double), log2(double), log10(double), asin(double), acos(double);
double acosh(double), pow(double, double), fmod(double, double), hypot(double, double), atan2(double, double);

/* A kernel is a Block: it runs one stage for the `left` draws from `row`, or for as many as there are lanes. */
typedef struct Job Job;
typedef void Block(const Job *job, long row, long left, V *v, const double *c, const int *t);
typedef void Dense(V *v, const double *c, const int *t);
typedef void Load(V *to, const double *rows, long width, long left);
typedef void Store(double *rows, const V *from, const int *places, long width, long left);
struct Job {
    long stage;
    long wants_value; /* if not, only a gradient is read, and what only the value needs may be skipped */
    double **arrays; /* the matrices that the stage loads, and then those that it stores */
    Dense *dense;
    Load *load;
    Store *store;
};

int lanes(void) { return LANES; }

INLINE V all(double x) { return x - (V){0}; }
INLINE V select_bits(M mask, V a, V b) { return (V)((mask & (M)a) | (~mask & (M)b)); }
INLINE V v_abs(V x) { return (V)((U)x << 1 >> 1); }
INLINE V v_max(V a, V b) { return choose((a < b) | (b != b), b, a); }
INLINE V v_min(V a, V b) { return choose((b < a) | (b != b), b, a); }

INLINE V v_rounded(V x) {
    __asm__("" : "+m"(x));
    return x;
}

SHARED V v_single(V x) {
    for (int lane = 0; lane < LANES; lane++) {
        volatile float narrow = x[lane];
        x[lane] = narrow;
    }
    return x;
}

INLINE int any(M mask) {
#if LANES == 8
    unsigned short found;
    __asm__("vptestmq %1, %1, %0" : "=k"(found) : "v"(mask));
    return found != 0;
#elif LANES == 4
    return __builtin_ia32_movmskpd256((V)mask);
#else
    __INT64_TYPE__ found = 0;
    for (int lane = 0; lane < LANES; lane++) found |= mask[lane];
    return found != 0;
#endif
}

SHARED V by_lane(double (*function)(double), V x) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = function(x[lane]);
    return x;
}

SHARED V by_pair(double (*function)(double, double), V x, V y) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = function(x[lane], y[lane]);
    return x;
}

INLINE V v_sqrt(V x) {
#if LANES == 8
    __asm__("vsqrtpd %1, %0" : "=v"(x) : "v"(x));
    return x;
#elif LANES == 4
    return __builtin_ia32_sqrtpd256(x);
#else
    for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrt(x[lane]);
    return x;
#endif
}

/* exp(r) - 1 for |r| <= log(2) / 2, by Taylor's series in Estrin's order. */
INLINE V expm1_series(V r) {
    V r2 = r * r, r4 = r2 * r2;
    V low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    V middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    V high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    return r + r2 * (low + r4 * (middle + r4 * high));
}

INLINE V exp_in_range(V x) {
    V rounded = x * 1.44269504088896340736 + ROUNDER, k = rounded - ROUNDER;
    V power = (V)(((U)rounded + 1023) << 52);
    return power + power * expm1_series((x - k * LN2_HIGH) - k * LN2_LOW);
}

SHARED V exp_of_extremes(V x) {
    V root = exp_in_range(v_min(v_max(x, all(-1400)), all(1400)) / 2);
    return root * root;
}

SHARED V v_exp(V x) {
    M extreme = (M)(v_abs(x) > 708);
    return any(extreme) ? choose(extreme, exp_of_extremes(x), exp_in_range(x)) : exp_in_range(x);
}

SHARED V v_expm1(V x) { return choose(v_abs(x) < 0.34, expm1_series(x), v_exp(x) - 1); }

SHARED V v_tanh(V x) {
    V grown = v_expm1(2 * v_min(x, all(20)));
    return grown / (grown + 2);
}

/* log(x + error), as k log 2 + 2 artanh(s), where x = 2^k m and s = (m - 1) / (m + 1). */
INLINE V log_in_range(V x, V error) {
    U exponent = ((U)x + 0x00095f619980c433) >> 52;
    V k = (V)(exponent | (U)all(0x1p52)) - (0x1p52 + 1023);
    V scale = (V)((2046 - exponent) << 52), m = x * scale;
    V s = ((m - 1) + error * scale) / (m + 1), z = s * s, z2 = z * z, z4 = z2 * z2;
    V low = (2. / 3 + z * (2. / 5)) + z2 * (2. / 7 + z * (2. / 9));
    V high = (2. / 11 + z * (2. / 13)) + z2 * (2. / 15 + z * (2. / 17));
    return k * LN2_HIGH + (2 * s + (s * z * (low + z4 * (high + z4 * (2. / 19))) + k * LN2_LOW));
}

INLINE M is_extreme(V x) { return ~((M)(x > 1e-300) & (M)(x < 1e300)); }

SHARED V v_log(V x) {
    V found = log_in_range(x, all(0));
    return any(is_extreme(x)) ? choose(is_extreme(x), by_lane(log, x), found) : found;
}

SHARED V v_log1p(V x) {
    V sum = 1 + x, found = log_in_range(sum, x - (sum - 1));
    return any(is_extreme(sum)) ? choose(is_extreme(sum), by_lane(log1p, x), found) : found;
}

SHARED V v_log_sigmoid(V x, V decayed) {
    V sum = 1 + decayed;
    return choose(x > 0, all(0), x) - log_in_range(sum, decayed - (sum - 1));
}

SHARED V v_pow(V a, V b) {
    V found = v_exp(b * log_in_range(a, all(0)));
    M extreme = is_extreme(a) | ~(M)(v_abs(b) < INF);
    return any(extreme) ? choose(extreme, by_pair(pow, a, b), found) : found;
}

/* sin(x + turns * pi / 2), by Taylor's series after taking out the nearest multiple of pi. */
INLINE V sine_in_range(V x, double turns) {
    V rounded = (x * 0.31830988618379067154 + turns / 2) + ROUNDER, k = (rounded - ROUNDER) - turns / 2;
    V r = ((x - k * 3.14159265160560607910) - k * 1.98418714791870343106e-09) - k * 1.14423774522196636802e-17;
    V z = r * r, z2 = z * z, z4 = z2 * z2;
    V low = (1. / 6 - z * (1. / 120)) + z2 * (1. / 5040 - z * (1. / 362880));
    V middle = (1. / 39916800 - z * (1. / 6227020800)) + z2 * (1. / 1307674368000 - z * (1. / 355687428096000));
    V high = 1. / 121645100408832000 - z * (1 / 51090942171709440000.);
    return (V)((U)(r - r * z * (low + z4 * (middle + z4 * high))) ^ ((U)rounded << 63));
}

SHARED V v_sin(V x) {
    M large = ~(M)(v_abs(x) < 1e7);
    return any(large) ? choose(large, by_lane(sin, x), sine_in_range(x, 0)) : sine_in_range(x, 0);
}

SHARED V v_cos(V x) {
    M large = ~(M)(v_abs(x) < 1e7);
    return any(large) ? choose(large, by_lane(cos, x), sine_in_range(x, 1)) : sine_in_range(x, 1);
}

/* Stirling's series, after ten steps of the recurrence for small arguments. */
SHARED V v_lgamma(V x) {
    M small = (M)(x < 10);
    V pair = x * (x + 9), steps = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20);
    V y = choose(small, x + 10, x), r = 1 / y, z = r * r;
    V tail = 1. / 12 - z * (1. / 360 - z * (1. / 1260 - z * (1. / 1680 - z * (1. / 1188 - z * (691. / 360360)))));
    V found = (y - 0.5) * log_in_range(y, all(0)) - y + LOG_ROOT_TWO_PI + r * tail;
    found -= log_in_range(choose(small, steps, all(1)), all(0));
    return any(is_extreme(x)) ? choose(is_extreme(x), by_lane(lgamma, x), found) : found;
}

SHARED V digamma_of_positives(V x) {
    M small = (M)(x < 10);
    V pair = x * (x + 9), a = pair + 8, b = pair + 14, c = pair + 18, d = pair + 20;
    V steps = (2 * x + 9) * (1 / pair + ((a + b) * c * d + (c + d) * a * b) / (a * b * c * d));
    V y = choose(small, x + 10, x), r = 1 / y, z = r * r;
    V tail = 1. / 12 - z * (1. / 120 - z * (1. / 252 - z * (1. / 240 - z * (1. / 132 - z * (691. / 32760)))));
    return v_log(y) - r / 2 - z * tail - choose(small, steps, all(0));
}

SHARED V v_digamma(V x) {
    const double pi = 3.14159265358979323846;
    V found = digamma_of_positives(x);
    return any((M)(x < 0)) ? choose(x < 0, digamma_of_positives(1 - x) - pi / by_lane(tan, pi * x), found) : found;
}
