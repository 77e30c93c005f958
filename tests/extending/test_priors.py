"""Priors that bring less than a scale mixture, or more, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import jbridge
from examples.own_prior import StudentPrior
from jbridge._src.moves import student_proposal
from jbridge._src.moves.coordinate_slice import CoordinateSlice
from jbridge.moves import Hamiltonian
from tests.monte_carlo import assert_moments, cusp_grid, grid_moments
from tests.two_coefficients import X, Y
from tests.workflow.common import posed

KEY, AXIS = jax.random.key(0), cusp_grid(15)
DENSITIES = {
    "cusp": lambda beta: -2 * abs(beta) ** 0.5,
    "edge": lambda beta: jnp.where(beta > 0, -beta, -jnp.inf),
    "fused": lambda beta: -abs(beta - jnp.roll(beta, 1, axis=-1)) - beta**2 / 8,
}


class Only(jbridge.Prior):
    function: object

    def log_density(self, beta, position):
        return self.function(beta)


def exact(log_prior, y=Y):
    def log_density(*axes):
        beta = np.stack(axes, axis=-1)
        return np.asarray(log_prior(beta)).sum(-1) - ((y - beta @ X.T) ** 2).sum(-1) / 2

    return grid_moments(log_density, AXIS, AXIS)


def draws_of(model, sampler="auto", **options):
    return jbridge.sample(KEY, model, sampler, num_samples=5000, **options).draws


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("move", [None, Hamiltonian(8), CoordinateSlice()], ids=["auto", "h", "s"])
def test_a_log_density_is_enough(name, move):
    model = jbridge.linear_model(X, Y, sigma2=1.0, prior=Only(DENSITIES[name]))
    draws = draws_of(model, jbridge.sweep(move) if move else "auto")
    assert_moments(draws["beta"], *exact(DENSITIES[name]))


@pytest.mark.parametrize("solver", ["wide", "cg"])
def test_with_any_solver_and_beside_a_block_that_is_a_mixture(solver):
    prior = {"own": (0, Only(DENSITIES["edge"])), "rest": (1, jbridge.priors.Bridge(1, tau=0.5))}
    design = sparse.csr_array(X) if solver == "cg" else X
    model = jbridge.linear_model(design, Y, sigma2=1.0, prior=prior, solver=solver)
    moments = exact(lambda x: np.stack([DENSITIES["edge"](x[..., 0]), -2 * abs(x[..., 1])], -1))
    assert_moments(draws_of(model)["beta"], *moments)


def test_it_stays_exact_on_other_data_than_those_of_warm_up():
    model = jbridge.linear_model(X, 5 * Y, sigma2=1.0, prior=Only(DENSITIES["cusp"]))
    sampler = jbridge.sweep(Hamiltonian(8))
    state = jbridge.sample(KEY, model, sampler, num_samples=1).state
    draws = jbridge.sample(
        KEY, model.with_response(Y), sampler, state=state, num_samples=5050
    ).draws
    assert_moments(draws["beta"][:, 50:], *exact(DENSITIES["cusp"]))


def test_without_its_remainder_the_move_would_be_wrong(monkeypatch):
    right = student_proposal.draw_precision
    monkeypatch.setattr(student_proposal, "draw_precision", lambda *x: (right(*x)[0], None))
    model = jbridge.linear_model(X, Y, sigma2=1.0, prior=Only(DENSITIES["fused"]))
    with pytest.raises(AssertionError, match="array"):
        draws = draws_of(model, jbridge.sweep(Hamiltonian(7)))
        assert_moments(draws["beta"], *exact(DENSITIES["fused"]))


class Local(jbridge.Prior):
    """Normals whose variances are exponential, so that each coefficient is a standard Laplace."""

    def parameters(self):
        return (jbridge.Parameter("variance", ("shrunk",), "positive"),)

    def log_prior(self, position):
        return -position["variance"].sum() / 2

    def log_density(self, beta, position):
        return jax.scipy.stats.norm.logpdf(beta, scale=position["variance"] ** 0.5)

    def draw_precision(self, key, beta, position):
        return 1 / position["variance"]


def test_a_parameter_for_each_coefficient_matches_quadrature_and_mixes_among_hundreds():
    # The columns of zeros leave their variances with their prior, whose logarithm's law is known.
    design = np.column_stack([X, np.zeros((len(X), 198))])
    draws = draws_of(jbridge.linear_model(design, Y, sigma2=1.0, prior=Local()))
    assert_moments(draws["beta"][..., :2], *exact(lambda beta: -abs(beta)))
    mean, sd = np.log(2) + special.digamma(1), special.polygamma(1, 1) ** 0.5
    assert_moments(np.log(draws["variance"][..., 2:]), *np.full((198, 2), [mean, sd]).T)


class Recorded(jbridge.Move):
    def step(self, key, state, model):
        keys = jax.random.split(key)
        precision = model.prior.draw_precision(keys[0], state.position["beta"], state.position)
        position, info = jbridge.updates.update_beta(keys[1], model, state.position, precision)
        return state._replace(position=position), info._replace(latents={"local": precision})


class Bringing(StudentPrior):
    def coefficient_moves(self):
        return (Recorded(),)


def test_a_prior_brings_its_own_move_and_records_its_latents(tmp_path):
    options = {"sigma2": 1.0, "standardize": False, "intercept": False, "num_samples": 10_000}
    posterior = jbridge.fit(X, Y, prior=Bringing(), record=["local"], **options)
    widths = np.exp(np.linspace(-10, 8, 90))

    def log_prior(beta):
        each = stats.t.pdf(AXIS[:, None], 3, scale=widths)
        return np.log((each * widths / (1 + widths**2)) @ each.T)[..., None]

    assert_moments(posterior.draws["beta"], *exact(log_prior))
    # Given the rest, a precision is Gamma(2, (3 width² + β²) / 2).
    beta, width, local = (posterior.draws[x] for x in ("beta", "width", "local"))
    assert_moments(local * (3 * width[..., None] ** 2 + beta**2) / 2, [2, 2], [2**0.5] * 2)

    posterior.save(tmp_path / "run.npz")
    longer = jbridge.load(tmp_path / "run.npz", prior=Bringing()).extend(10)
    np.testing.assert_array_equal(longer.draws["local"][:, :-10], local)
    with pytest.raises(ValueError, match="block 'a' has coefficient_moves"):
        jbridge.model(X, Y, prior={"a": (0, Bringing())})


def test_a_start_that_no_scaling_brings_into_the_support_is_an_error():
    model = jbridge.linear_model(X, Y, prior=Only(lambda x: jnp.where(x > 1e30, 0.0, -jnp.inf)))
    with pytest.raises(jbridge.SamplingError, match="start inside its support"):
        jbridge.sample(KEY, model)


class Positive(StudentPrior):
    def gives(self, method):
        return method != "draw_precision" and super().gives(method)

    def log_density(self, beta, position):
        return jnp.where(beta > 0, super().log_density(beta, position), -jnp.inf)


class Symmetric(Positive):
    log_density = StudentPrior.log_density


def against_the_prior():
    """A table in which a confounder, a main effect and a level all have negative effects."""
    rng = np.random.default_rng(0)
    a, b, z, noise = rng.normal(5, 1, (4, 300))
    table = pd.DataFrame({"a": a, "b": b, "ab": a * b, "z": z, "treated": z + noise})
    table["dose"] = rng.choice(["high", "low", "none"], 300)
    return table, a * b - 3 * a - z - (table.dose == "low") + rng.normal(size=300)


def test_a_constraint_holds_for_the_coefficients_that_are_reported():
    posterior = jbridge.fit(*against_the_prior(), prior=Positive(), unshrunk="treated", thin=1)
    is_shrunk = np.array(posterior.names) != "treated"
    assert posterior.draws["beta"][..., is_shrunk].min() > 0


def test_only_such_a_prior_loses_the_guard_the_centring_and_the_first_level():
    def devices(prior):
        problem = posed(*against_the_prior(), prior=prior, unshrunk="treated")
        return bool(problem.guard), bool(problem.scaling.shears), bool(problem.scaling.factors)

    assert devices(Symmetric()) == (True, True, True)
    assert devices({"own": ("z", Positive())}) == (False, False, True)
    for prior in (Positive(), Only(DENSITIES["fused"]), Only(lambda x: jnp.log(abs(x) < 2))):
        assert devices(prior) == (False, False, False)
    with pytest.raises(ValueError, match="break this prior's signs"):
        posed(*against_the_prior(), prior=Positive(), unshrunk="treated", confounded="treated")
