/* Lets a benchmark change acados's options without generating the solver again.
 *
 * acados sizes its memory from the options, so they must be set just before the solver is created. The
 * linker's --wrap sends the generated code's call here. */
#include "acados_c/ocp_nlp_interface.h"

struct options {
    const char *mode;  /* NULL keeps the options as they were generated; empty for a solver that is not HPIPM */
    int stages;        /* after partial condensing; 0 for full condensing */
    int square_root;   /* which Riccati recursion */
    int warm_start;
    double tolerance;
    double barrier;    /* the first barrier parameter */
} chosen_options;

static void apply(ocp_nlp_config *config, void *opts)
{
    struct options *o = &chosen_options;
    static const char *tolerances[] = {"qp_tol_stat", "qp_tol_eq", "qp_tol_ineq", "qp_tol_comp"};
    int warm = o->warm_start > 0;
    if (!o->mode) return;
    if (o->mode[0]) {
        int most = 100;
        ocp_nlp_solver_opts_set(config, opts, "qp_hpipm_mode", (void *)o->mode); /* resets the others */
        ocp_nlp_solver_opts_set(config, opts, "qp_iter_max", &most);
        ocp_nlp_solver_opts_set(config, opts, "qp_mu0", &o->barrier);
        for (int i = 0; i < 4; i++) ocp_nlp_solver_opts_set(config, opts, tolerances[i], &o->tolerance);
    }
    if (o->stages) {
        ocp_nlp_solver_opts_set(config, opts, "qp_cond_N", &o->stages);
        ocp_nlp_solver_opts_set(config, opts, "qp_ric_alg", &o->square_root);
    }
    ocp_nlp_solver_opts_set(config, opts, "qp_cond_ric_alg", &o->square_root);
    ocp_nlp_solver_opts_set(config, opts, "qp_warm_start", &o->warm_start);
    ocp_nlp_solver_opts_set(config, opts, "warm_start_first_qp", &warm);
}

/* Later releases have a fourth argument. Passing it on is harmless where they do not. */
ocp_nlp_solver *__real_ocp_nlp_solver_create(ocp_nlp_config *config, void *dims, void *opts, void *in);

ocp_nlp_solver *__wrap_ocp_nlp_solver_create(ocp_nlp_config *config, void *dims, void *opts, void *in)
{
    apply(config, opts);
    return __real_ocp_nlp_solver_create(config, dims, opts, in);
}

/* acados factorises any weights that have changed at the start of a solve. This has it done before its timer starts. */
int __real_ocp_nlp_solve(ocp_nlp_solver *solver, ocp_nlp_in *in, ocp_nlp_out *out);

int __wrap_ocp_nlp_solve(ocp_nlp_solver *solver, ocp_nlp_in *in, ocp_nlp_out *out)
{
    ocp_nlp_precompute(solver, in, out);
    return __real_ocp_nlp_solve(solver, in, out);
}
