/* Running a kernel on many draws: a block of LANES draws at a time, on each of several threads. */

typedef double Unaligned __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* A square of LANES vectors becomes its transpose, by swapping ever larger squares off the diagonal. */
INLINE void transpose(V *x) {
#if LANES == 8 && (defined(__clang__) || __GNUC__ >= 12)
#define SWAP(i, j, LOW, HIGH) \
    { V low = __builtin_shufflevector(x[i], x[j], LOW); x[j] = __builtin_shufflevector(x[i], x[j], HIGH); x[i] = low; }
#define LIST(...) __VA_ARGS__
    EACH(i, 8) if (!(i & 1)) SWAP(i, i + 1, LIST(0, 8, 2, 10, 4, 12, 6, 14), LIST(1, 9, 3, 11, 5, 13, 7, 15))
    EACH(i, 8) if (!(i & 2)) SWAP(i, i + 2, LIST(0, 1, 8, 9, 4, 5, 12, 13), LIST(2, 3, 10, 11, 6, 7, 14, 15))
    EACH(i, 4) SWAP(i, i + 4, LIST(0, 1, 2, 3, 8, 9, 10, 11), LIST(4, 5, 6, 7, 12, 13, 14, 15))
#else
    EACH(i, LANES) EACH(j, i) {
        double upper = x[j][i];
        x[j][i] = x[i][j];
        x[i][j] = upper;
    }
#endif
}

/* Between rows of draws and vectors. A last block that is short repeats its last draw. */
SHARED void load(V *to, const double *rows, long width, long left) {
    const double *row[LANES];
    EACH(lane, LANES) row[lane] = rows + LESSER(lane, left - 1) * width;
    long i = 0;
    for (V square[LANES]; i + LANES <= width; i += LANES) {
        EACH(lane, LANES) square[lane] = *(const Unaligned *)(row[lane] + i);
        transpose(square);
        EACH(j, LANES) to[i + j] = square[j];
    }
    for (; i < width; i++) EACH(lane, LANES)((double *)to)[i * LANES + lane] = row[lane][i];
}

/* Without `places`, the vectors are taken in order. */
SHARED void store(double *rows, const V *from, const int *places, long width, long left) {
    long i = 0;
    for (V square[LANES]; i + LANES <= width; i += LANES) {
        EACH(j, LANES) square[j] = from[places ? places[i + j] : i + j];
        transpose(square);
        EACH(lane, LANES) if (lane < left) *(Unaligned *)(rows + lane * width + i) = square[lane];
    }
    for (; i < width; i++)
        for (int lane = 0; lane < LESSER(LANES, left); lane++)
            rows[lane * width + i] = ((const double *)(from + (places ? places[i] : i)))[lane];
}

/* What stays the same between the calls of a kernel. native.py has the same fields. */
typedef struct {
    Block *block;
    const double *numbers;
    const int *indices;
    V *workspaces;
    long vectors;   /* of one workspace */
    long is_staged; /* if so each block has a workspace, which lasts from stage to stage; else each thread */
    void (*parallel)(void (*)(void *), void *, unsigned, unsigned); /* GOMP_parallel, of torch's OpenMP */
} Program;

/* Threads that share the blocks of `count` draws. */
typedef struct Team Team;
struct Team {
    const Program *program;
    void (*task)(const Team *team, long block, long thread);
    const void *details;
    long count, threads, next_thread, next_block;
};

static void work(void *shared) {
    Team *team = shared;
    long thread = __atomic_fetch_add(&team->next_thread, 1, __ATOMIC_RELAXED);
    const long blocks = (team->count + LANES - 1) / LANES, portion = 1 + blocks / (16 * team->threads);
    while (thread < team->threads) {
        long first = __atomic_fetch_add(&team->next_block, portion, __ATOMIC_RELAXED);
        if (first >= blocks) return;
        for (long block = first; block < LESSER(first + portion, blocks); block++) team->task(team, block, thread);
    }
}

/* All of the `pool` are woken, since OpenMP would end those that are left out. */
static void share(Team team, long pool) {
    if (team.threads > 1)
        team.program->parallel(work, &team, pool, 0);
    else
        work(&team);
}

static void evaluate(const Team *team, long block, long thread) {
    const Program *p = team->program;
    p->block(team->details, block * LANES, team->count - block * LANES,
             p->workspaces + (p->is_staged ? block : thread) * p->vectors, p->numbers, p->indices);
}

void run(const Program *program, long stage, double **arrays, long count, long threads, long pool) {
    Job job = {stage, 1, arrays, dense, load, store};
    share((Team){program, evaluate, &job, count, threads, 0, 0}, pool);
}
