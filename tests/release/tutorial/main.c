#include <math.h>
#include <stdio.h>

#include "cart.h"

static cart_t controller;

int main(void) {
    cart_real_t x[CART_NX] = {0.5f, 0}, u[CART_NU];
    cart_real_t x_ref[(CART_N + 1) * CART_NX] = {0}, u_ref[CART_N * CART_NU] = {0};
    for (int k = 0; k <= CART_N; k++) x_ref[k * CART_NX] = 3;

    cart_init(&controller);
    for (int step = 0; step < 120; step++) { /* every 0.05 s */
        cart_status_t status = cart_step(&controller, x, x_ref, u_ref, u);
        if (status != CART_OK) printf("step %d: status %d\n", step, (int)status);

        /* The stand-in for the cart. */
        float drag = x[0] > 2 ? 0.9f * tanhf(4 * x[1]) + 0.4f * x[1] : 0.2f * x[1];
        float acceleration = 3 * u[0] - drag;
        x[0] += 0.05f * (x[1] + 0.025f * acceleration);
        x[1] += 0.05f * acceleration;
    }
    printf("stopped at %.2f m\n", x[0]);
    return 0;
}
