/* Leapfrog steps on a kernel that gives a log density and its gradient. A block of draws takes all its steps
   within one call, and stays in its lanes meanwhile. leapfrog.py describes the fields. */

typedef struct {
    const double *diagonal, *axes, *weights;
    long rank;
    const double *step_sizes;
    double *points, *momenta, *gradients, *log_probs, *kinetic;
    V *scratch;
    long dim, steps, wants_value;
} Flight;

SHARED void load_lanes(V *to, const double *from, long width, long left) {
    for (long i = 0; i < width; i++) to[i] = ((const V *)from)[i];
}

SHARED void store_lanes(double *to, const V *from, const int *places, long width, long left) {
    for (long i = 0; i < width; i++) ((V *)to)[i] = from[places[i]];
}

/* The velocity, but for its diagonal part. Without weights, the axes are the whole inverse mass matrix. */
SHARED void turn(const Flight *f, V *out, V *p, V *along) {
    const int down[2] = {1, f->rank}, across[2] = {f->rank, 1};
    if (!f->rank) {
        for (long i = 0; i < f->dim; i++) out[i] = all(0);
    } else if (!f->weights) {
        fixed_product((Matrix){out, 1, 1}, f->axes, down, (Matrix){p, 1, 1}, f->dim, f->dim, 1);
    } else {
        fixed_product((Matrix){along, 1, 1}, f->axes, down, (Matrix){p, 1, 1}, f->rank, f->dim, 1);
        for (long j = 0; j < f->rank; j++) along[j] *= f->weights[j];
        fixed_product((Matrix){out, 1, 1}, f->axes, across, (Matrix){along, 1, 1}, f->dim, f->rank, 1);
    }
}

static void fly(const Team *team, long block, long thread) {
    const Flight *f = team->details;
    const Program *program = team->program;
    const long dim = f->dim, row = block * LANES, left = team->count - row;
    V *x = f->scratch + thread * (4 * dim), *p = x + dim, *g = p + dim, *along = g + dim;
    V size, value, kinetic = all(0);
    double *arrays[] = {(double *)x, (double *)&value, (double *)g};
    Job job = {0, 0, arrays, dense, load_lanes, store_lanes};
    load(&size, f->step_sizes + row, 1, left);
    load(x, f->points + row * dim, dim, left);
    load(p, f->momenta + row * dim, dim, left);
    load(g, f->gradients + row * dim, dim, left);
    for (long step = 0; step < f->steps; step++) {
        const V kick = size * (step ? 1.0 : 0.5);
        for (long i = 0; i < dim; i++) p[i] += kick * g[i];
        turn(f, g, p, along);
        for (long i = 0; i < dim; i++) x[i] += size * (f->diagonal[i] * p[i] + g[i]);
        job.wants_value = f->wants_value && step == f->steps - 1;
        program->block(&job, 0, LANES, program->workspaces + thread * program->vectors, program->numbers,
                       program->indices);
    }
    for (long i = 0; i < dim; i++) p[i] += size / 2 * g[i];
    store(f->points + row * dim, x, 0, dim, left);
    store(f->momenta + row * dim, p, 0, dim, left);
    store(f->gradients + row * dim, g, 0, dim, left);
    store(f->log_probs + row, &value, 0, 1, left);
    turn(f, g, p, along);
    for (long i = 0; i < dim; i++) kinetic += p[i] * (f->diagonal[i] * p[i] + g[i]) / 2;
    store(f->kinetic + row, &kinetic, 0, 1, left);
}

void leapfrog(const Program *program, const Flight *flight, long count, long threads, long pool) {
    share((Team){program, fly, flight, count, threads, 0, 0}, pool);
}
