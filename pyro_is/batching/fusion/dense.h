/* Dense algebra with one draw to a lane. It is blocked as in BLAS and LAPACK, but needs no packing, since
   every element is a whole vector already. routines.py describes each routine. */

typedef struct {
    V *at;
    long row, column; /* strides */
} Matrix;

#define AT(m, i, j) (m).at[(i) * (m).row + (j) * (m).column]
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define PANEL 8                   /* columns that a factorisation takes at once */
#define DEPTH 128                 /* terms of a sum that are taken at once, which keeps them in the L1 cache */
#define WIDE (LANES == 8 ? 4 : 2) /* columns of a tile: AVX-512 has twice as many registers */

INLINE Matrix from(Matrix m, long i, long j) { return (Matrix){&AT(m, i, j), m.row, m.column}; }
INLINE Matrix turned(Matrix m) { return (Matrix){m.at, m.column, m.row}; }

/* out += sign a b, for `rows` <= 4 rows and `width` columns. Rows beyond the last repeat it. */
INLINE void tile(Matrix out, double sign, Matrix a, Matrix b, long rows, long k, const int width) {
    V sums[4][4];
    const V *left[4];
    EACH(i, 4) {
        left[i] = &AT(a, LESSER(i, rows - 1), 0);
        EACH(j, width) sums[i][j] = all(0);
    }
    for (long l = 0; l < k; l++) {
        V right[4];
        EACH(j, width) right[j] = AT(b, l, j);
        EACH(i, 4) {
            V x = left[i][l * a.column];
            EACH(j, width) sums[i][j] += x * right[j];
        }
    }
    EACH(i, 4) if (i < rows) EACH(j, width) AT(out, i, j) += sign * sums[i][j];
}

/* out (n x m) += sign a (n x k) b (k x m) */
SHARED void add_product(Matrix out, double sign, Matrix a, Matrix b, long n, long k, long m) {
    for (long l = 0; l < k; l += DEPTH)
        for (long i = 0; i < n; i += 4) {
            long j = 0, depth = LESSER(DEPTH, k - l);
            for (; j + WIDE <= m; j += WIDE) tile(from(out, i, j), sign, from(a, i, l), from(b, l, j), n - i, depth, WIDE);
            for (; j < m; j++) tile(from(out, i, j), sign, from(a, i, l), from(b, l, j), n - i, depth, 1);
        }
}

/* The same for a constant a, with the given strides, and up to `height` rows. The first terms overwrite. */
INLINE void fixed_tile(Matrix out, int is_first, const double *a, const int *strides, Matrix b, long rows, long k,
                       const int height, const int width) {
    V sums[8][3];
    const double *left[8];
    const long step = strides[1];
    EACH(i, height) {
        left[i] = a + LESSER(i, rows - 1) * strides[0];
        EACH(j, width) sums[i][j] = all(0);
    }
    for (long l = 0; l < k; l++) {
        V right[3];
        EACH(j, width) right[j] = AT(b, l, j);
        EACH(i, height) {
            V x = all(left[i][l * step]);
            EACH(j, width) sums[i][j] += x * right[j];
        }
    }
    EACH(i, height) if (i < rows) EACH(j, width) {
        if (!is_first) sums[i][j] += AT(out, i, j);
        AT(out, i, j) = sums[i][j];
    }
}

SHARED void fixed_product(Matrix out, const double *a, const int *strides, Matrix b, long n, long k, long m) {
    for (long l = 0; l < k; l += DEPTH) {
        const double *part = a + l * strides[1];
        long j = 0, depth = LESSER(DEPTH, k - l);
        for (; j + 3 <= m; j += 3)
            for (long i = 0; i < n; i += 2 * WIDE)
                fixed_tile(from(out, i, j), !l, part + i * strides[0], strides, from(b, l, j), n - i, depth, 2 * WIDE, 3);
        for (; j < m; j++)
            for (long i = 0; i < n; i += 8)
                fixed_tile(from(out, i, j), !l, part + i * strides[0], strides, from(b, l, j), n - i, depth, 8, 1);
    }
}

/* x (n x m) becomes the solution of factor x' = x, for a small lower triangular factor. */
SHARED void substitute(Matrix factor, Matrix x, long n, long m) {
    V inverse[PANEL];
    for (long i = 0; i < n; i++) inverse[i] = 1 / AT(factor, i, i);
    for (long first = 0; first < m; first += 16) /* columns side by side, since each is one chain of steps */
        for (long i = 0; i < n; i++)
            for (long j = first; j < LESSER(first + 16, m); j++) {
                V rest = AT(x, i, j);
                for (long l = 0; l < i; l++) rest -= AT(factor, i, l) * AT(x, l, j);
                AT(x, i, j) = rest * inverse[i];
            }
}

SHARED void solve(Matrix out, Matrix factor, Matrix b, long n, long m) {
    for (long i = 0; i < n; i++)
        for (long j = 0; j < m; j++) AT(out, i, j) = AT(b, i, j);
    for (long i = 0; i < n; i += PANEL) {
        long rows = LESSER(PANEL, n - i);
        add_product(from(out, i, 0), -1, from(factor, i, 0), out, rows, i, m);
        substitute(from(factor, i, i), from(out, i, 0), rows, m);
    }
}

SHARED void cholesky(Matrix out, Matrix triangle, long n) {
    for (long i = 0; i < n; i++) {
        for (long j = 0; j <= i; j++) AT(out, i, j) = AT(triangle, 0, i * (i + 1) / 2 + j);
        for (long j = i + 1; j < n; j++) AT(out, i, j) = all(0);
    }
    for (long first = 0; first < n; first += PANEL) {
        long width = LESSER(PANEL, n - first);
        Matrix panel = from(out, first, first), before = from(out, first, 0);
        add_product(panel, -1, before, turned(before), n - first, first, width);
        for (long j = 0; j < width; j++) {
            for (long i = 0; i < j; i++) AT(panel, i, j) = all(0);
            for (long i = j; i < width; i++) {
                V rest = AT(panel, i, j);
                for (long l = 0; l < j; l++) rest -= AT(panel, i, l) * AT(panel, j, l);
                if (i == j) AT(panel, j, j) = v_sqrt(choose(rest > 0, rest, all(-1)));
                else AT(panel, i, j) = rest / AT(panel, j, j);
            }
        }
        substitute(panel, turned(from(panel, width, 0)), width, n - first - width);
    }
}

/* The symmetric g for which g factor has the lower triangle of `adjoint`, from the last column to the first. */
SHARED void cholesky_adjoint(Matrix g, Matrix factor, Matrix adjoint, long n) {
    for (long i = 0; i < n; i++)
        for (long j = 0; j < LESSER(n, i + PANEL); j++) AT(g, i, j) = AT(adjoint, i, j);
    for (long end = n; end > 0; end -= PANEL) {
        long width = LESSER(PANEL, end), first = end - width, below = n - end;
        Matrix side = from(g, end, first), under = from(factor, end, first);
        add_product(side, -1, from(g, end, end), under, below, below, width);
        Matrix reversed = {&AT(factor, end - 1, end - 1), -factor.column, -factor.row};
        substitute(reversed, (Matrix){&AT(g, end, end - 1), -g.column, g.row}, width, below);
        for (long i = end; i < n; i++)
            for (long j = first; j < end; j++) AT(g, j, i) = AT(g, i, j);
        add_product(from(g, first, first), -1, turned(side), under, width, below, width);
        for (long j = end - 1; j >= first; j--)
            for (long i = end - 1; i >= j; i--) {
                V rest = AT(g, i, j);
                for (long l = j + 1; l < end; l++) rest -= AT(g, i, l) * AT(factor, l, j);
                AT(g, i, j) = AT(g, j, i) = rest / AT(factor, j, j);
            }
    }
    for (long i = 0; i < n; i++) AT(g, i, i) *= 0.5;
}

/* t has the routine's kind, its count of matrices, n, k and m, the result's address, and for each of two
   operands its address and three strides. */
SHARED void dense(V *v, const double *c, const int *t) {
    const long n = t[2], k = t[3], m = t[4];
    for (long item = 0; item < t[1]; item++) {
        Matrix out = {v + t[5] + item * n * m, m, 1};
        Matrix a = {v + t[6] + item * t[7], t[8], t[9]}, b = {v + t[10] + item * t[11], t[12], t[13]};
        switch (t[0]) {
        case 0: fixed_product(out, c + t[6], t + 8, b, n, k, m); break;
        case 1:
            for (long i = 0; i < n * m; i++) out.at[i] = all(0);
            add_product(out, 1, a, b, n, k, m);
            break;
        case 2: solve(out, a, b, n, m); break;
        case 3: cholesky(out, a, n); break;
        case 4: cholesky_adjoint(out, a, b, n); break;
        }
    }
}
