/* Runs an export's Riccati recursion on the stages that it reads, and prints the results. Both are doubles, in binary. */
#include <stdio.h>

#include "rig_internal.h"

static controller_t c;

static void take(void *place, int count) {
    for (int i = 0; i < count; i++) {
        double value = 0;
        if (fread(&value, sizeof value, 1, stdin) == 1) ((real *)place)[i] = (real)value;
    }
}

static void give(const real *values, int count) {
    for (int i = 0; i < count; i++) {
        const double value = (double)values[i];
        fwrite(&value, sizeof value, 1, stdout);
    }
}

static void take_jacobian(real *a) {
#include "entries.h"
}

int main(void) {
    static real weight[N + 1][NC], force[N + 1][NC], costate[NS], pulled[NV], v[NU], next[NX], definite = 1;
    memset(&c, 0xff, sizeof c); /* NaN: no lane that is read in passing may matter */
    take(c.settings.Q, NX * NX), take(c.settings.R, NU * NU), take(c.settings.P, NX * NX), take(c.metric, NZ);
    take(costate, NS), take(c.stage[0].step, NX);
    for (int k = 0; k <= N; k++) {
        stage_t *const s = &c.stage[k];
        take(s->z, NZ), take(s->reference, NZ), take(s->gap, NX), take(&s->regularisation, 1);
        take(weight[k], NC), take(force[k], NC), take(s->origin, NU), take_jacobian(s->jacobian);
    }
    rig_factor_last(&c, &c.stage[N], weight[N], force[N]);
    for (int k = N - 1; k >= 0; k--) {
        stage_t *const s = &c.stage[k];
        if (!(k % 3 == 1 ? rig_factor(&c, s, nothing, nothing, nothing) : rig_factor(&c, s, weight[k], force[k], s->origin))) definite = 0;
    }
    give(&definite, 1);
    for (int i = 0; i < NS; i++) give(c.value.curvature[i], i + 1);
    give(c.value.gradient, NS);
    rig_roll_out(&c, 0, 3), rig_roll_out(&c, 3, 3), rig_roll_out(&c, 3, N);
    for (int k = 0; k < N; k++) give(c.stage[k].step + NX, NU), give(c.stage[k + 1].step, NX);
    for (int k = 0; k < N; k++) give(c.stage[k].multiplier, NU);
    rig_advance(&c.stage[2], c.stage[1].step, c.stage[2].origin, v, next), give(v, NU), give(next, NX);
    rig_pull_back(c.stage, costate, pulled), give(pulled, NV);
    c.settings.R[0][0] = -REAL(1e9);
    definite = (real)rig_factor(&c, c.stage, nothing, nothing, nothing), give(&definite, 1);
    return 0;
}
