/* An independent judge of a plan, in double precision. It shares no arithmetic with the controller: the model
 * and its derivatives come from CasADi, and the QP is solved by a dense interior-point method of its own.
 * From the controller it reads only the problem that was posed: references, residuals, bounds and prices. */

enum { WX = NX + NU, WW = WX + NU, SIDES = 2 * NC }; /* w = [x, the input before, u] */

typedef struct {
    double w[WW], change[WW];
    double next[NX], jacobian[NZ][NX], at[NZ]; /* the model, linearised at `at` */
    double gain[NU][WX + 1];
    double slack[SIDES], excess[SIDES], force[SIDES], weight[SIDES], target[SIDES];
} judged_t;

static judged_t stages[N + 1];
static double prices[N + 1][NC]; /* of a unit of violation */
static double face[NC][WW]; /* a constraint's value is face . w */

static int place(int i) { return i < NX ? i : i + NU; } /* of z[i] in w */

static void prepare_judge(void) {
    for (int j = 0; j < NC; j++)
        for (int i = 0; i < WW; i++) face[j][i] = constraint_faces[j * WW + i];
}

static void evaluate(const stage_t *s, const double *z, double *next, double *jacobian) {
    double residual[RATES + 2 * FEATURES + 1];
    for (int i = 0; i < RATES; i++) residual[i] = s->mean[i];
    for (int i = 0; i < FEATURES; i++) residual[RATES + i] = s->slope[i], residual[RATES + FEATURES + i] = s->anchor[i];
    judge_model((const double *[8]){z, residual}, (double *[8]){next, jacobian}, NULL, NULL, 0);
}

static double dot(const double *a, const double *b, int n) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

static int applies(const controller_t *c, int k, int side) {
    const stage_t *s = &c->stage[k];
    return !(k == N && side % NC < NU) && (side < NC ? s->upper[side] : -s->lower[side - NC]) < UNBOUNDED;
}

static double overshoot(const controller_t *c, int k, int side, const double *w) {
    const double value = dot(face[side % NC], w, WW);
    return side < NC ? value - c->stage[k].upper[side] : c->stage[k].lower[side - NC] - value;
}

/* Half of stage k's tracking and damping cost. Its first and second derivatives are written to g and H. */
static double tracking(const controller_t *c, int k, double *g, double H[WW][WW]) {
    double error[WW] = {0}, cost;
    memset(H, 0, WW * sizeof *H);
    for (int i = 0; i < NZ; i++) error[place(i)] = stages[k].w[place(i)] - c->stage[k].reference[i];
    for (int i = 0; i < NX; i++)
        for (int j = 0; j < NX; j++) H[i][j] = k < N ? c->settings.Q[i][j] : c->settings.P[i][j];
    for (int i = 0; k < N && i < NU; i++)
        for (int j = 0; j < NU; j++) H[WX + i][WX + j] = c->settings.R[i][j];
    for (int i = 0; i < WW; i++) g[i] = dot(H[i], error, WW);
    cost = dot(g, error, WW) / 2;
    for (int f = 0; k < N && f < FEATURES; f++) {
        const int i = place((int)gp_input[f]);
        const double damping = c->stage[k].damping[f], distance = stages[k].w[i] - c->stage[k].anchor[f];
        H[i][i] += damping, g[i] += damping * distance, cost += damping * distance * distance / 2;
    }
    return cost;
}

/* The cost of `stages`, in which a violation is priced beyond `forgiven` tolerances of the controller. */
static double objective(const controller_t *c, double forgiven) {
    double sum = 0, g[WW], H[WW][WW];
    for (int k = 0; k <= N; k++) {
        sum += tracking(c, k, g, H);
        for (int side = 0; side < SIDES; side++)
            if (applies(c, k, side))
                sum += prices[k][side % NC] *
                       fmax(0, overshoot(c, k, side, stages[k].w) - forgiven * c->tolerance[side % NC]);
    }
    return sum;
}

/* The next stage's change of [x, the input before] is F . [change, 1]. */
static void transition(int k, double F[WX][WW + 1]) {
    const judged_t *s = &stages[k];
    memset(F, 0, WX * sizeof *F);
    for (int i = 0; i < NX; i++) {
        F[i][WW] = s->next[i] - s[1].w[i];
        for (int j = 0; j < NZ; j++) {
            F[i][place(j)] = s->jacobian[j][i];
            F[i][WW] += s->jacobian[j][i] * (s->w[place(j)] - s->at[j]);
        }
    }
    for (int i = 0; i < NU; i++) F[NX + i][WX + i] = 1;
}

/* Newton's step, by dynamic programming. Each side adds weight (its change - target)^2 / 2. */
static void newton(const controller_t *c) {
    double V[WX][WX + 1] = {{0}}, F[WX][WW + 1];
    for (int k = N; k >= 0; k--) {
        judged_t *s = &stages[k];
        double g[WW], H[WW][WW], M[WW][WW + 1], VF[WX][WW + 1] = {{0}};
        tracking(c, k, g, H);
        for (int i = 0; i < WW; i++) memcpy(M[i], H[i], sizeof H[i]), M[i][WW] = g[i];
        for (int j = 0; j < NC; j++)
            for (int a = 0; a < WW; a++) {
                if (face[j][a] == 0) continue;
                for (int b = 0; b < WW; b++) M[a][b] += (s->weight[j] + s->weight[NC + j]) * face[j][a] * face[j][b];
                M[a][WW] += face[j][a] * (s->weight[NC + j] * s->target[NC + j] - s->weight[j] * s->target[j]);
            }
        if (k < N) {
            transition(k, F);
            for (int i = 0; i < WX; i++) {
                VF[i][WW] = V[i][WX];
                for (int l = 0; l < WX; l++)
                    for (int j = 0; V[i][l] != 0 && j <= WW; j++) VF[i][j] += V[i][l] * F[l][j];
            }
            for (int l = 0; l < WX; l++)
                for (int i = 0; i < WW; i++)
                    for (int j = 0; F[l][i] != 0 && j <= WW; j++) M[i][j] += F[l][i] * VF[l][j];
            for (int p = WX; p < WW; p++) /* Gauss-Jordan elimination of the inputs */
                for (int i = 0; i < WW; i++) {
                    const double factor = M[i][p] / M[p][p];
                    for (int j = 0; i != p && factor != 0 && j <= WW; j++) M[i][j] -= factor * M[p][j];
                }
            for (int i = 0; i < NU; i++)
                for (int j = 0; j <= WX; j++) s->gain[i][j] = -M[WX + i][j < WX ? j : WW] / M[WX + i][WX + i];
        }
        for (int i = 0; i < WX; i++)
            for (int j = 0; j <= WX; j++) V[i][j] = j < WX ? (M[i][j] + M[j][i]) / 2 : M[i][WW];
    }
    memset(stages[0].change, 0, sizeof stages[0].change);
    for (int k = 0; k < N; k++) {
        judged_t *s = &stages[k];
        for (int i = 0; i < NU; i++) s->change[WX + i] = dot(s->gain[i], s->change, WX) + s->gain[i][WX];
        transition(k, F);
        for (int i = 0; i < WW; i++) s[1].change[i] = i < WX ? dot(F[i], s->change, WW) + F[i][WW] : 0;
    }
}

#define EACH_SIDE                                       \
    for (judged_t *s = stages; s <= stages + N; s++)    \
        for (int i = 0, k = (int)(s - stages); i < SIDES; i++) \
            if (applies(c, k, i))

/* The least cost of the QP, to within `accuracy`; NaN if the method does not get there. Each side has
 * overshoot = excess - slack, with slack * force = mu and excess * (price - force) = mu. */
static double least_cost(const controller_t *c, double first_cost, double accuracy) {
    int pairs = 0;
    double mu, unmet = 1; /* the share of the first point's residuals that is left */
    EACH_SIDE pairs += 2;
    mu = fmax(first_cost, accuracy) / fmax(pairs, 1);
    for (int k = 0; k <= N; k++) memset(stages[k].weight, 0, sizeof stages[k].weight);
    for (int k = 0; k <= N; k++) memset(stages[k].target, 0, sizeof stages[k].target);
    EACH_SIDE {
        const double price = prices[k][i % NC], over = overshoot(c, k, i, s->w), unit = mu / price;
        s->slack[i] = fmax(-over, 0) + unit + sqrt(mu / c->curvature[i % NC]);
        s->force[i] = fmin(mu / s->slack[i], price / 2);
        s->excess[i] = fmax(over, 0) + 2 * unit;
    }
    for (int iteration = 0; iteration < 200; iteration++) {
        double length = 1, products = 0;
        EACH_SIDE {
            const double spare = prices[k][i % NC] - s->force[i];
            s->weight[i] = 1 / (s->excess[i] / spare + s->slack[i] / s->force[i]);
            s->target[i] = mu / spare - mu / s->force[i] - overshoot(c, k, i, s->w) - s->force[i] / s->weight[i];
        }
        newton(c);
        for (int moving = 0; moving < 2; moving++) EACH_SIDE {
            const double spare = prices[k][i % NC] - s->force[i];
            const double change = (i < NC ? 1 : -1) * dot(face[i % NC], s->change, WW);
            const double force = s->weight[i] * (change - s->target[i]) - s->force[i];
            const double slack = (mu - s->slack[i] * force) / s->force[i] - s->slack[i];
            const double excess = (mu + s->excess[i] * force) / spare - s->excess[i];
            if (moving) {
                s->force[i] += length * force, s->slack[i] += length * slack, s->excess[i] += length * excess;
                products += s->slack[i] * s->force[i] + s->excess[i] * (prices[k][i % NC] - s->force[i]);
            } else {
                const double fastest = fmax(fmax(-force / s->force[i], force / spare),
                                            fmax(-slack / s->slack[i], -excess / s->excess[i]));
                if (fastest * length > 0.99) length = 0.99 / fastest;
            }
        }
        for (int k = 0; k <= N; k++)
            for (int i = 0; i < WW; i++) stages[k].w[i] += length * stages[k].change[i];
        unmet *= 1 - length;
        if (unmet < 1e-7 && products <= accuracy) return objective(c, 1e-3);
        mu = fmax((length > 0.5 ? 0.1 : 0.5) * products, 0.1 * accuracy) / fmax(pairs, 1);
    }
    return NAN;
}

/* The inputs' bounds are hard. If the judge's solution has paid to leave them, raises their prices and says so. */
static int raise_hard_prices(const controller_t *c, double factor) {
    int left = 0;
    EACH_SIDE left |= i % NC < NU && !(overshoot(c, k, i, s->w) <= c->tolerance[i % NC]);
    for (int k = 0; left && k <= N; k++)
        for (int j = 0; j < NU; j++) prices[k][j] *= factor;
    return left;
}

/* Loads the plan and linearises where the controller last did. Returns how far the plan is from obeying the
 * nonlinear model, as a cost. */
static double load_plan(const controller_t *c, const real *x_plan, const real *u_plan) {
    double strayed = 0;
    for (int k = 0; k <= N; k++) {
        double *w = stages[k].w;
        for (int j = 0; j < NC; j++) prices[k][j] = price_at(c, k, j);
        for (int i = 0; i < NX; i++) w[i] = x_plan[k * NX + i];
        for (int i = 0; i < NU; i++)
            w[NX + i] = u_plan[(k ? k - 1 : 0) * NU + i], w[WX + i] = k < N ? u_plan[k * NU + i] : 0;
    }
    for (int k = 0; k < N; k++) {
        judged_t *s = &stages[k];
        double z[NZ], next[NX];
        for (int i = 0; i < NZ; i++) z[i] = s->w[place(i)], s->at[i] = z[i] - c->stage[k].step[i];
        evaluate(&c->stage[k], s->at, s->next, s->jacobian[0]);
        evaluate(&c->stage[k], z, next, NULL);
        for (int i = 0; i < NX; i++) strayed += c->settings.Q[i][i] * pow(next[i] - s[1].w[i], 2) / 2;
    }
    return strayed;
}
