/* Runs an export's forecast and margins on the plan and the map that it reads, and prints the results. Both are doubles, in binary. */
#include <stdio.h>

#include "cart_internal.h"

static controller_t c;
static real on_map[N * MODES];

static int take(real *place, int count) {
    for (int i = 0; i < count; i++) {
        double value;
        if (fread(&value, sizeof value, 1, stdin) != 1) return 0;
        place[i] = (real)value;
    }
    return 1;
}

static void give(const real *values, int count) {
    for (int i = 0; i < count; i++) {
        const double value = (double)values[i];
        fwrite(&value, sizeof value, 1, stdout);
    }
}

static int map(void *context, int n, const real *points, real *probabilities) {
    (void)context, (void)points;
    memcpy(probabilities, on_map, (size_t)n * MODES * sizeof *on_map);
    return 0;
}

int main(void) {
    real switches[3];
    cart_init(&c);
    cart_set_map_function(&c, map, NULL);
    while (take(switches, 3)) {
        c.active = c.options;
        c.active.doubt = switches[0] > 0, c.active.hold_mode = switches[1] > 0, c.every_variance = switches[2] > 0;
        c.belief_valid = c.shifted = 1;
        take(c.belief, MODES), take(on_map, N * MODES);
        memcpy(c.map_before, on_map, sizeof c.map_before);
        for (stage_t *s = c.stage; s < c.stage + N; s++) take(s->z, NZ), memset(s->variance, 0xff, sizeof s->variance);
        memset(&c.shared, 0xff, sizeof c.shared); /* NaN: nothing may rely on what is left there */
        cart_forecast(&c);
        for (int k = 0; k < N; k++) {
            const stage_t *const s = &c.stage[k];
            const real mode = c.info.modes[k], quantile = real_min(c.even_quantile, c.close_quantile[0]);
            real features[FEATURES], own[2 * RATES + FEATURES];
            give(&mode, 1), give(&quantile, 1), give(c.shared.learning.surprise[k], RATES);
            give(s->mean, RATES), give(s->variance, RATES), give(s->slope, FEATURES);
            memcpy(features, s->anchor, sizeof features);
            for (int m = 0; m < MODES; m++) cart_gp(m, features, own, own + RATES, own + 2 * RATES), give(own, 2 * RATES + FEATURES);
        }
        cart_linearise_all(&c, 0);
        cart_shrink(&c, NULL);
        for (int k = 1; k <= N; k++) give(c.stage[k].upper + NU, 1);
    }
    return 0;
}
