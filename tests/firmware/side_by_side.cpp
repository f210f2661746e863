// Steps the instances that the argument lists, in turn, and prints each status and input exactly.
// Instances 0 and 1 are quad2d; 2 and 3 are the boat. Each follows its own plan towards its own goal.
#include <cstdio>
#include <cstring>

#include "boat.h"
#include "quad2d.h"

template <int NX, int NU, int N, typename Controller, typename Step, typename Plan>
static void advance(Controller *c, Step step, Plan plan, float *x, float goal, float hover) {
    float x_ref[(N + 1) * NX] = {0}, u_ref[N * NU], u[NU], x_plan[(N + 1) * NX];
    for (int k = 0; k <= N; k++) std::memcpy(x_ref + k * NX, x, sizeof(float) * 3), x_ref[k * NX] = goal;
    for (float &input : u_ref) input = hover;
    const int status = step(c, x, x_ref, u_ref, u);
    std::printf("%d %a %a\n", status, u[0], u[1]);
    plan(c, x_plan, nullptr);
    std::memcpy(x, x_plan + NX, sizeof(float) * NX);
}

int main(int, char **argv) {
    static quad2d_t quads[2];
    static boat_t boats[2];
    float x[4][6] = {{1, 0, 1}, {3, 0, 2}, {-0.5f}, {1}};
    for (const char *name = argv[1]; *name; name++) {
        const int i = *name - '0';
        if (i < 2) quad2d_init(&quads[i]);
        else boat_init(&boats[i - 2]);
        if (i == 1) quad2d_set_probability(&quads[1], 0.9f);
    }
    for (int k = 0; k < 40; k++)
        for (const char *name = argv[1]; *name; name++) {
            const int i = *name - '0';
            if (i < 2) advance<QUAD2D_NX, QUAD2D_NU, QUAD2D_N>(&quads[i], quad2d_step, quad2d_plan, x[i], 2, 0.13f);
            else advance<BOAT_NX, BOAT_NU, BOAT_N>(&boats[i - 2], boat_step, boat_plan, x[i], 0.2f, 0);
        }
}
