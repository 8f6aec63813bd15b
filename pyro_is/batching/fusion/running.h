/* Running a kernel on many draws: a block of LANES draws at a time, on each of several threads. */

#define STRIP 64 /* elements that are turned at once, which keeps them in the L1 cache */

/* Between rows of draws and vectors. A last block that is short repeats its last draw. */
SHARED void load(V *to, const double *rows, long width, long left) {
    const double *row[LANES];
    EACH(lane, LANES) row[lane] = rows + LESSER(lane, left - 1) * width;
    for (long i = 0; i < width; i++) EACH(lane, LANES)((double *)to)[i * LANES + lane] = row[lane][i];
}

SHARED void store(double *rows, const V *from, const int *places, long width, long left) {
    for (long first = 0; first < width; first += STRIP)
        for (int lane = 0; lane < LESSER(LANES, left); lane++)
            for (long i = first; i < LESSER(first + STRIP, width); i++)
                rows[lane * width + i] = ((const double *)(from + places[i]))[lane];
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

typedef struct {
    const Program *program;
    Job job;
    long count, threads, next_thread, next_block;
} Team;

static void work(void *shared) {
    Team *team = shared;
    const Program *p = team->program;
    long thread = __atomic_fetch_add(&team->next_thread, 1, __ATOMIC_RELAXED);
    const long blocks = (team->count + LANES - 1) / LANES, share = 1 + blocks / (16 * team->threads);
    while (thread < team->threads) {
        long first = __atomic_fetch_add(&team->next_block, share, __ATOMIC_RELAXED);
        if (first >= blocks) return;
        for (long block = first; block < LESSER(first + share, blocks); block++)
            p->block(&team->job, block * LANES, team->count - block * LANES,
                     p->workspaces + (p->is_staged ? block : thread) * p->vectors, p->numbers, p->indices);
    }
}

/* On `threads` of the `pool`. All of the pool are woken, since OpenMP would end those that are left out. */
void run(const Program *program, long stage, double **arrays, long count, long threads, long pool) {
    Team team = {program, {stage, arrays, dense, load, store}, count, threads, 0, 0};
    if (threads > 1)
        program->parallel(work, &team, pool, 0);
    else
        work(&team);
}
