"""Every solver turns standard normals into the same Gaussian, checked exactly against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.extend.core import jaxprs_in_params
from scipy import stats

import jbridge
from jbridge._src.solvers import conjugate_gradient
from jbridge._src.solvers.base import DiagonalPrior, Quadratic

RNG = np.random.default_rng(0)
SPARSE = RNG.standard_normal((40, 7)) * (RNG.random((40, 7)) < 0.5)
BINARY, WIDE = (SPARSE != 0) * 1.0, SPARSE.T
ORTHOGONAL = np.linalg.qr(SPARSE - SPARSE.mean(axis=0))[0] * np.arange(7)
PRIOR = jbridge.InverseGamma(1, 1)


@pytest.fixture
def converged_fully(monkeypatch):
    """So that conjugate gradients can be held to the same standard as the direct solvers."""
    monkeypatch.setitem(conjugate_gradient.TOLERANCE, "float64", 1e-12)


def assert_solves(model, quadratic, X, weights, y):
    """With an intercept, which is flat, as the last coefficient."""
    X = np.c_[X, np.ones(len(X))]
    rng = np.random.default_rng(1)
    precision = jnp.asarray(np.r_[rng.lognormal(size=X.shape[1] - 1), 0])
    prior = DiagonalPrior(precision, rng.normal(size=X.shape[1]))
    normals = np.r_[np.zeros((1, model.num_normals)), np.eye(model.num_normals)]
    solve = jax.jit(jax.vmap(lambda z: model.solve(quadratic, prior, z, jnp.zeros(X.shape[1]))))
    solution = jax.device_get(solve(normals))
    assert not solution.failure.any()

    covariance = np.linalg.inv(X.T @ (weights[:, None] * X) + np.diag(prior.precision))
    mean, root = solution.coefficients[0], solution.coefficients[1:] - solution.coefficients[0]
    np.testing.assert_allclose(mean, covariance @ (X.T @ (weights * y) + prior.linear), atol=1e-9)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)


@pytest.mark.parametrize(
    ("solver", "X"),
    [
        ("cholesky", SPARSE),
        ("cholesky", WIDE),
        ("wide", SPARSE),
        ("wide", WIDE),
        ("diagonal", ORTHOGONAL),
        ("cg", WIDE),
    ],
)
def test_the_linear_model(solver, X, converged_fully):
    rng = np.random.default_rng(2)
    y = rng.standard_normal(len(X))
    weights = np.full(len(X), 2.0) if solver == "diagonal" else rng.integers(0, 3, len(X)) * 1.0
    model = jbridge.linear_model(X, y, sigma2=PRIOR, intercept=True, weights=weights, solver=solver)
    quadratic = model.likelihood.augment(None, None, {"sigma2": jnp.asarray(1 / 0.7)}, None)
    assert_solves(model, quadratic, X, 0.7 * weights, y)


@pytest.mark.parametrize(
    ("solver", "X", "form"),
    [
        ("cholesky", SPARSE, np.asarray),
        ("wide", WIDE, np.asarray),
        ("cg", BINARY, scipy.sparse.csc_matrix),
        ("cg", SPARSE, BCOO.fromdense),
        ("cg", SPARSE, "traced"),
    ],
)
def test_rows_with_their_own_weights(solver, X, form, converged_fully):
    rng = np.random.default_rng(3)
    y, weights = rng.standard_normal(len(X)), np.r_[0, rng.lognormal(size=len(X) - 1)]

    def build(X):
        return jbridge.quantile_model(X, y, 0.5, scale=PRIOR, intercept=True, solver=solver)

    model = jax.jit(build)(BCOO.fromdense(X, nse=200)) if form == "traced" else build(form(X))
    assert_solves(model, Quadratic(weights, y), X, weights, y)


def test_the_wide_solvers_evidence_is_the_marginal_density_of_y():
    y, weights = RNG.standard_normal(7), RNG.lognormal(size=7)
    model = jbridge.quantile_model(WIDE, y, 0.5, scale=PRIOR, unshrunk=[0], solver="wide")
    solver, design = model.solver, model.design
    ours, exact = [], []
    for precision in np.c_[[2.0, 2.0], RNG.lognormal(size=(2, 39))]:
        prior = DiagonalPrior(jnp.asarray(precision), jnp.zeros(40))
        formed = solver.row_covariance(design, prior)
        ours.append(solver.log_evidence(design, formed, Quadratic(weights, y), prior))
        covariance = WIDE / precision @ WIDE.T + np.diag(1 / weights)
        exact.append(stats.multivariate_normal(cov=covariance).logpdf(y))
    assert ours[1] - ours[0] == pytest.approx(exact[1] - exact[0])


def arrays_in(jaxpr):
    for equation in jaxpr.eqns:
        yield from (variable.aval for variable in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from arrays_in(inner)


@pytest.mark.parametrize(
    ("X", "sampler", "solver", "limit"),
    [
        (np.eye(310, 300), "stable", "diagonal", 20 * 300),
        (np.eye(310, 300), "triangle", "diagonal", 20 * 300),
        (RNG.standard_normal((20, 500)), "stable", "wide", 20 * 500),
        (scipy.sparse.csr_array(1.0 * (RNG.random((400, 300)) < 0.02)), "stable", "cg", 20 * 400),
    ],
)
def test_auto_picks_a_solver_that_forms_no_large_matrix(X, sampler, solver, limit):
    model = jbridge.linear_model(X, np.arange(X.shape[0]) * 1.0, sigma2=PRIOR)
    assert model.solver.name == solver
    algorithm = getattr(jbridge, sampler)
    state = algorithm.init({"beta": np.ones(X.shape[1]), "nu": 1, "sigma2": 1}, model)
    program = jax.make_jaxpr(algorithm.build_kernel())(jax.random.key(0), state, model)
    assert max(array.size for array in arrays_in(program.jaxpr)) <= limit
    assert max(leaf.size for leaf in jax.tree.leaves(model.design)) <= limit


def test_conjugate_gradients_report_their_residual():
    model = jbridge.linear_model(scipy.sparse.csr_array(SPARSE), SPARSE[:, 0] + np.arange(40) % 3)
    residual = jbridge.sample(jax.random.key(0), model, num_chains=1, num_samples=50).info.residual
    assert residual.shape == (1, 50) and (residual > 0).all() and (residual <= 2e-5).all()
