/* Prints quad3d's steps and the feedback between them, on a crude vehicle. Its own checks abort it. */
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "quad3d.h"

enum { NX = QUAD3D_NX, NU = QUAD3D_NU, N = QUAD3D_N, PARTS = 10 };

static quad3d_t c;
static float x_ref[N + 1][NX], u_ref[N][NU], lower[QUAD3D_NB], upper[QUAD3D_NB];

static quad3d_status_t feedback(const quad3d_law_t *law, const float *x, float elapsed, float *u) {
    const quad3d_status_t status = quad3d_feedback(law, x, elapsed, u);
    for (int i = 0; i < NU; i++) assert(u[i] >= lower[NX + i] && u[i] <= upper[NX + i]);
    return status;
}

static void check(const quad3d_law_t *law, const float *x, const float *stepped, quad3d_status_t status) {
    const float wild[] = {NAN, INFINITY, -1e30f, 1e4f, -50};
    float u[NU], other[NX], turned[NU];
    assert(feedback(law, x, 0, u) == status);
    for (int i = 0; i < NU; i++) assert(fabsf(u[i] - stepped[i]) < 1e-4f);
    assert(feedback(law, x, 2.1f * QUAD3D_DT, u) == QUAD3D_OUT_OF_BUDGET);
    assert(feedback(law, x, -1, u) == QUAD3D_BAD_INPUT && feedback(law, x, NAN, u) == QUAD3D_BAD_INPUT);
    assert(feedback(law, NULL, 0, u) == QUAD3D_BAD_INPUT);
    for (int i = 0; i < NX * 5; i++) {
        memcpy(other, x, sizeof other);
        other[i % NX] = wild[i / NX];
        assert(feedback(law, other, 0.03f, u) == QUAD3D_BAD_INPUT || i / NX > 2);
    }
    memcpy(other, x, sizeof other);
    other[QUAD3D_STATE_yaw] += 6.2831853f;
    feedback(law, x, 0.02f, u), feedback(law, other, 0.02f, turned);
    for (int i = 0; i < NU; i++) assert(fabsf(u[i] - turned[i]) < 1e-3f);
}

int main(void) {
    float x[NX] = {0.3f, -0.2f, 1.0f}, rates[2] = {0}, u[NU];
    quad3d_law_t law;
    quad3d_init(&c);
    quad3d_bounds(&c, lower, upper);
    for (int k = 0; k <= N; k++) x_ref[k][QUAD3D_STATE_z] = 1.2f;
    for (int k = 0; k < N; k++) u_ref[k][QUAD3D_INPUT_thrust] = 0.2943f;
    for (int k = 0; k < 60; k++) {
        const quad3d_status_t status = quad3d_step(&c, x, x_ref[0], u_ref[0], u);
        float mean[NU] = {0};
        quad3d_law(&c, &law);
        check(&law, x, u, status);
        for (int part = 0; part < PARTS; part++) {
            const float h = QUAD3D_DT / PARTS;
            if (k == 40 && part == 5) x[QUAD3D_STATE_vz] -= 0.3f; /* a blow between two steps */
            feedback(&law, x, h * (float)part, u);
            printf("%d %.6f %.6f %.6f %.6f %.6f %.6f\n", status, x[0], x[1], x[2], u[0], u[1], u[2]);
            for (int i = 0; i < NU; i++) mean[i] += u[i] / PARTS;
            for (int i = 0; i < 3; i++) x[i] += h * x[3 + i];
            x[3] += h * u[0] / 0.03f * x[7], x[4] -= h * u[0] / 0.03f * x[6], x[5] += h * (u[0] / 0.03f - 9.81f);
            for (int i = 0; i < 2; i++) rates[i] += h / 0.084f * (u[1 + i] - rates[i]), x[6 + i] += h * rates[i];
        }
        quad3d_set_applied(&c, mean);
    }
    return 0;
}
