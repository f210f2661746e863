"""The likelihood, its optimum and the posterior, held against GPyTorch."""

import casadi as ca
import gpytorch
import numpy as np
import pytest
import torch

from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.likelihood import LEAST_NOISE_SHARE, Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


class Reference(gpytorch.models.ExactGP):
    def __init__(self, inputs, targets, lengths, signal, noise):
        super().__init__(
            torch.tensor(inputs), torch.tensor(targets), gpytorch.likelihoods.GaussianLikelihood()
        )
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=inputs.shape[1]))
        self.double()
        self.kernel.base_kernel.lengthscale = torch.tensor(lengths)
        self.kernel.outputscale = torch.tensor(signal, dtype=torch.float64)
        self.likelihood.noise = torch.tensor(noise, dtype=torch.float64)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x), dtype=x.dtype), self.kernel(x))

    def loss(self):
        return -self.likelihood(self(*self.train_inputs)).log_prob(self.train_targets)


def truth(z):
    return np.sin(2 * z[:, 1]) + 0.5 * np.cos(z[:, 2])


@pytest.fixture(scope="module")
def fitted(cart, run_of):
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, (150, 4))
    targets = truth(z) + 0.1 * rng.standard_normal(150)
    model, _ = fit(cart(residuals={"v": ["v", "a"]}), [run_of(z, targets)])
    return model.gps[0][0], z[:, 1:3].copy(), targets


def test_the_likelihood_is_gpytorchs(fitted):
    _, inputs, targets = fitted
    ours, _ = Likelihood(inputs, targets, np.zeros((150, 150)))(np.log([0.7, 2.0, 1.3, 0.04]))
    theirs = Reference(inputs, targets, np.array([0.7, 2.0]), 1.3, 0.04 + 1.3 * LEAST_NOISE_SHARE).loss()
    assert ours == pytest.approx(theirs.item(), abs=1e-6)


@pytest.mark.parametrize("values", [[0.7, 2.0, 1.3, 0.04], [0.7, 2.0, 1.3, 0.04, 0.1, 5.0]])
def test_the_gradient_is_the_likelihoods(fitted, values):
    _, inputs, targets = fitted
    likelihood = Likelihood(inputs, targets, np.abs(np.subtract.outer(np.arange(150.0), np.arange(150.0))))
    logs = np.log(values)
    steps = 1e-5 * np.eye(len(logs))
    differences = [(likelihood(logs + step)[0] - likelihood(logs - step)[0]) / 2e-5 for step in steps]
    assert likelihood(logs)[1] == pytest.approx(differences, rel=1e-5, abs=1e-5)


def test_gpytorch_finds_no_better_hyperparameters(fitted):
    gp, inputs, targets = fitted
    ours = Reference(inputs, targets - gp.offset, gp.lengths, gp.signal, gp.noise).loss().item()
    reference = Reference(inputs, targets - gp.offset, np.ones(2), 1.0, 0.1)
    optimiser = torch.optim.LBFGS(reference.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = reference.loss()
        loss.backward()
        return loss

    optimiser.step(closure)
    assert ours - reference.loss().item() < 1.5  # nats; the widened band costs some of that
    assert gp.lengths == pytest.approx(reference.kernel.base_kernel.lengthscale.detach().numpy()[0], rel=0.1)


def test_the_posterior_is_the_exact_one_inside_and_outside_the_data(fitted):
    gp, inputs, targets = fitted
    reference = Reference(inputs, targets - gp.offset, gp.lengths, gp.signal, gp.noise).eval()
    points = np.random.default_rng(1).uniform(-6, 6, (500, 2))
    with torch.no_grad():
        exact = reference.likelihood(reference(torch.tensor(points)))
    mean, variance = gp.predict(points)
    deviation = exact.stddev.numpy()
    assert np.abs((mean - gp.offset - exact.mean.numpy()) / deviation).max() < 0.02
    assert np.sqrt(variance) == pytest.approx(deviation, rel=0.01)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_the_casadi_expressions_are_the_prediction(fitted, kind):
    gp, x = fitted[0], kind.sym("x", 2)
    function = ca.Function("gp", [x], [gp.mean_expression(x), gp.variance_expression(x)])
    for point in ([0.3, -1.0], [3.0, 2.5], [50.0, 0.0]):
        assert np.ravel(function(point)) == pytest.approx(np.ravel(gp.predict(np.array([point]))), rel=1e-7)
