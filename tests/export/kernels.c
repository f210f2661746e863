/* Runs an export's kernels on the stages that it reads, and prints the results. Both are doubles, in binary. */
#include <stdio.h>

#include "rig_internal.h"

static controller_t c;

static int take(void *place, int count) {
    for (int i = 0; i < count; i++) {
        double value;
        if (fread(&value, sizeof value, 1, stdin) != 1) return 0;
        ((real *)place)[i] = (real)value;
    }
    return 1;
}

static void give(const real *values, int count) {
    for (int i = 0; i < count; i++) {
        const double value = (double)values[i];
        fwrite(&value, sizeof value, 1, stdout);
    }
}

static void give_jacobian(const real *a) {
    const real entries[] = {
#include "entries.h"
    };
    (void)a;
    give(entries, (int)(sizeof entries / sizeof *entries));
}

int main(void) {
    static real weight[N + 1][NC], force[N + 1][NC], origin[N + 1][NU];
    while (take(c.settings.Q, NX * NX)) {
        real next[NX], v[NU], costate[NS] = {0}, pulled[NV], number;
        int definite = 1;
        take(c.settings.R, NU * NU), take(c.settings.P, NX * NX), take(c.settings.parameters, RIG_NP);
        take(c.importance, NZ), take(c.metric, NZ);
        memcpy(costate, c.importance, sizeof next);
        for (int k = 0; k <= N; k++) {
            stage_t *const s = &c.stage[k];
            take(s->z, NZ), take(s->step, NZ), take(s->reference, NZ), take(&s->regularisation, 1);
            take(s->mean, RATES), take(s->slope, FEATURES), take(s->anchor, FEATURES), take(s->damping, FEATURES);
            take(weight[k], NC), take(force[k], NC), take(origin[k], NU);
#if RIG_NVARYING
            take(s->varying, 2 * RIG_NVARYING);
#endif
        }
        memset(c.work, 0xff, sizeof c.work); /* NaN: nothing may rely on what is left there */
        for (stage_t *s = c.stage; s < c.stage + N; s++) {
            rig_model(&c, s, s->z, next), give(next, NX);
            rig_model_jacobian(&c, s, s->reference, next, s->jacobian), give(next, NX), give_jacobian(s->jacobian);
            memset(s->jacobian, 0xff, sizeof s->jacobian);
        }
        number = rig_straying(&c), give(&number, 1);
        memset(c.work, 0xff, sizeof c.work);
        rig_linearise_all(&c, 1);
        for (stage_t *s = c.stage; s < c.stage + N; s++) give(s->gap, NX), give_jacobian(s->jacobian);
        memset(c.work, 0xff, sizeof c.work);
        for (int k = N - 1; k >= 0; k--) rig_linearise(&c, k);
        for (stage_t *s = c.stage; s < c.stage + N; s++) give(s->gap, NX), give_jacobian(s->jacobian);

        memset(c.work, 0xff, sizeof c.work);
        rig_factor_last(&c, &c.stage[N], weight[N], force[N]);
        for (int k = N - 1; k >= 0; k--) definite &= rig_factor(&c, &c.stage[k], weight[k], force[k], origin[k]);
        number = (real)definite, give(&number, 1);
        for (int k = 0; k < N; k++) {
            stage_t *const s = &c.stage[k];
            rig_advance(s, k ? s[-1].step : nothing, origin[k], v, s[1].step);
            give(s->step + NX, NU), give(s[1].step, NX);
        }
        rig_pull_back(c.stage, costate, pulled), give(pulled, NV);
    }
    return 0;
}
