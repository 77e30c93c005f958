"""Exact zeros are sampled exactly: against enumeration, quadrature and the joint distribution."""

import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jbridge
from jbridge import R2, Beta, Gamma, InverseGamma, Normal, moves
from jbridge._src.moves import inclusion, subsets
from jbridge._src.priors import spike_moves
from jbridge.priors import Bridge
from tests import joint
from tests.monte_carlo import batch_means, z_limit

KEY = jax.random.key(0)


def in_windows_of(size):
    return jbridge.sweep(moves.Inclusion(size), moves.Hyperparameters())


def score(values, expected):
    """The largest error of the chains' means, over what Monte Carlo error allows."""
    mean, error = batch_means(values)
    assert np.all(error < 0.02), "too few effective draws to judge"
    # A rare event may never be seen, or always, and then its batches show no spread.
    least = np.sqrt(abs(expected * (1 - expected)) / np.prod(values.shape[:2]))
    return (abs(mean - expected) / np.maximum(error, least)).max() / z_limit(mean.size)


# Enumeration


def twelve_columns(has_twins=False):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(30, 12)) + rng.normal(size=(30, 1)) + 1
    X[:, 5] = X[:, 4] + 0.2 * rng.normal(size=30)
    X[:, 11] = X[:, 0] if has_twins else X[:, 11]
    return X, 2 + X[:, [0, 4, 7]] @ [0.9, -0.6, 0.3] + rng.normal(size=30)


def enumerated(X, y, units, variances, power=1.0):
    """P(included) and E(β), with a normal slab, a Normal(1, 3) intercept and a Beta(2, 4) share."""
    count = units.max() + 1
    sets = np.array(list(itertools.product((0, 1), repeat=count)))
    each = sets[:, units] * variances
    covariance = np.einsum("ij,sj,kj->sik", X, each, X, optimize=True) + 9 + np.eye(len(y)) / power
    solved = np.linalg.solve(covariance, (y - 1)[:, None])[..., 0]
    log_mass = -(solved @ (y - 1) + np.linalg.slogdet(covariance)[1]) / 2
    mass = special.softmax(log_mass + special.betaln(2 + sets.sum(1), 4 + count - sets.sum(1)))
    return np.append(mass @ sets[:, units], mass @ (each * (solved @ X)))


OPTIONS = {"sigma2": 1.0, "intercept": True, "intercept_prior": Normal(1.0, 3.0)}
GROUPS, SCALES = np.array([0, 1, 2, 1, 3, 4, 5, 6, 6, 1, 7, 8]), np.linspace(0.5, 2, 12)


def enumeration_score(X, y, sampler, groups=None, scales=None, dtype=float, **options):
    prior = Bridge(2, tau=1.0, inclusion=Beta(2, 4), groups=groups, relative_scale=scales)
    model = jbridge.model(X.astype(dtype), y.astype(dtype), prior=prior, **OPTIONS, **options)
    run = jbridge.sample(jax.random.key(0), model, sampler, num_chains=2, num_samples=10_000)
    beta = np.asarray(run.draws["beta"])
    assert beta.dtype == dtype
    units = np.arange(12) if groups is None else groups
    expected = enumerated(X, y, units, 0.5 * (1 if scales is None else scales**2))
    return score(np.concatenate([beta != 0, beta], axis=-1), expected)


@pytest.mark.parametrize("has_twins", [False, True], ids=["distinct", "twins"])
@pytest.mark.parametrize("sampler", ["auto", in_windows_of(4)], ids=["auto", "windows"])
def test_inclusion_matches_enumeration(sampler, has_twins):
    """With windows of 4, more columns are often included than one holds."""
    assert enumeration_score(*twelve_columns(has_twins), sampler) < 1


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        pytest.param("auto", {"groups": GROUPS, "scales": SCALES}, id="groups"),
        pytest.param(in_windows_of(4), {"groups": GROUPS}, id="groups in windows"),
        pytest.param(in_windows_of(6), {"scales": SCALES, "solver": "wide"}, id="wide"),
        pytest.param(in_windows_of(6), {"solver": "cg"}, id="sparse"),
        pytest.param("auto", {"dtype": np.float32}, id="float32"),
    ],
)
def test_so_it_does_with_other_options(sampler, options):
    assert enumeration_score(*twelve_columns(has_twins=True), sampler, **options) < 1


def test_so_it_does_with_no_float64_at_all():
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"), jax.debug_key_reuse(True):
        data = twelve_columns(has_twins=True)
        assert enumeration_score(*data, in_windows_of(6), GROUPS, dtype=np.float32) < 1


def test_so_it_does_on_orthogonal_columns():
    X, y = twelve_columns()
    X = 3 * np.linalg.qr(X - X.mean(axis=0))[0]
    assert enumeration_score(X, y, in_windows_of(4), solver="diagonal") < 1


def test_so_it_does_at_a_temperature_under_jit_and_vmap():
    X, y = twelve_columns()
    kernel = jbridge.tuned.build_kernel()

    def chain(key, X):
        prior = Bridge(2, tau=1.0, inclusion=Beta(2, 4))
        model = jbridge.model(X, y, prior=prior, **OPTIONS)

        def step(state, key):
            state, _ = kernel(key, state, model, temperature=0.3)
            return state, state.position["beta"]

        state = jbridge.tuned.init(jbridge.initial_position(key, model), model)
        return jax.lax.scan(step, state, jax.random.split(key, 2100))[1][100:]

    beta = jax.jit(jax.vmap(chain, (0, None)))(jax.random.split(KEY, 4), X)
    expected = enumerated(X, y, np.arange(12), 0.5, power=0.3)
    assert score(np.concatenate([beta != 0, beta], axis=-1), expected) < 1


# Quadrature

PAIR = np.column_stack([np.linspace(-2, 2, 12), np.linspace(-2, 2, 12) + np.resize([1, -1], 12)])
LABELS = np.array([0, 0, 0, 1, 0, 0, 1, 0, 1, 1, 1, 1.0])


def quadrature_score(family):
    """Two coefficients, with α ~ Beta(5, 3), ν ~ Gamma(4, 1) and share ~ Beta(2, 3)."""
    edges = 60 * np.linspace(0, 1, 121) ** 4
    sizes, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    grid, widths = np.r_[0, sizes, -sizes], np.r_[1, widths, widths]
    beta = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1)
    eta, count = beta @ PAIR.T, (beta != 0).sum(axis=-1)
    rows = (
        LABELS * eta - np.logaddexp(0, eta) if family == "logistic" else -((LABELS - eta) ** 2) / 2
    )

    alpha = np.linspace(0.01, 0.99, 50)[:, None, None]
    shape, rate = 4 + count / alpha, 1 + (abs(beta) ** alpha[..., None]).sum(axis=-1)
    log_mass = special.gammaln(shape) - shape * np.log(rate) + stats.beta.logpdf(alpha, 5, 3)
    log_mass -= count * (np.log(2) + special.gammaln(1 + 1 / alpha))
    log_mass += rows.sum(axis=-1) + special.betaln(2 + count, 5 - count)
    mass = special.softmax(log_mass + np.log(np.outer(widths, widths)))
    features = [*(beta != 0).transpose(2, 0, 1), *np.tanh(beta).transpose(2, 0, 1)]
    features += [alpha, shape / rate / 10, (2 + count) / 7]
    expected = np.array([(mass * x).sum() for x in features])

    prior = Bridge(Beta(5, 3), Gamma(4, 1), inclusion=Beta(2, 3))
    noise = {"sigma2": 1.0} if family == "gaussian" else {}
    model = jbridge.model(PAIR, LABELS, family, prior=prior, **noise)
    draws = jbridge.sample(KEY, model, in_windows_of(2), num_chains=2, num_samples=20_000).draws
    others = np.stack([draws["alpha"], draws["nu"] / 10, draws["share"]], axis=-1)
    values = np.concatenate([draws["beta"] != 0, np.tanh(draws["beta"]), others], axis=-1)
    mean, error = batch_means(values)
    return abs((mean - expected) / error).max() / z_limit(mean.size)


@pytest.mark.parametrize("family", ["gaussian", "logistic"])
def test_the_posterior_matches_quadrature(family):
    assert quadrature_score(family) < 1


# The joint distribution


class Guided(moves.Inclusion):
    """As if warm-up had learnt something, however wrong."""

    def init(self, position, model):
        return {"probability": jnp.linspace(0.25, 0, model.columns.size)}


class Case:
    """Five columns and an intercept. The prior is drawn from by NumPy and SciPy."""

    X = np.column_stack([2 * joint.COLLINEAR, 2 * joint.COLLINEAR[:, 0], [1, -1, 2, 0, 1]])

    def __init__(self, family="gaussian", groups=None, has_block=False):
        self.family, self.has_block = family, has_block
        self.is_tied = family == "gaussian" and groups is None and not has_block
        self.units = np.arange(5 - has_block) if groups is None else np.array(groups)
        nu = R2(3, 4) if self.is_tied else Gamma(8, 2)
        prior = Bridge(Beta(6, 3), nu, groups=groups, inclusion=Beta(3, 2))
        if has_block:
            prior = {"a": (range(4), prior), "b": ([4], Bridge(1, tau=0.5))}
        options = {"sigma2": InverseGamma(4, 3)} if family == "gaussian" else {}
        options |= {"prior": prior, "intercept": True, "intercept_prior": Normal(0.5, 1.0)}
        self.model = jbridge.model(self.X, np.array([0, 1, 1, 0, 1.0]), family, **options)

    def prior(self, rng, size):
        alpha, share, nu = rng.beta(6, 3, size), rng.beta(3, 2, size), rng.gamma(8, 1 / 2, size)
        draws = {"intercept": rng.normal(0.5, 1, size)}
        if self.family == "gaussian":
            draws["sigma2"] = 3 / rng.gamma(4, size=size)
        if self.is_tied:
            variance = draws["sigma2"] * stats.betaprime(3, 4).rvs(size, rng)
            nu = (special.gamma(3 / alpha) / special.gamma(1 / alpha) / variance) ** (alpha / 2)
        beta = rng.laplace(0, 0.5, (size, 5))
        for unit in range(self.units.max() + 1):
            places = np.flatnonzero(self.units == unit)
            way = rng.normal(size=(size, len(places)))
            length = (rng.gamma(len(places) / alpha) / nu) ** (1 / alpha) * (
                rng.random(size) < share
            )
            beta[:, places] = way * (length / np.linalg.norm(way, axis=1))[:, None]
        own = {"alpha": alpha, "nu": nu, "share": share}
        return draws | {"beta": beta} | {x + "_a" * self.has_block: own[x] for x in own}

    def response(self, rng, draws):
        eta = draws["beta"] @ self.X.T + draws["intercept"][:, None]
        if self.family == "logistic":
            return 1.0 * (rng.random(eta.shape) < special.expit(eta))
        return rng.normal(eta, np.sqrt(draws["sigma2"])[:, None])

    def features(self, draws, y):
        beta, eta = draws["beta"], draws["beta"] @ self.X.T + draws["intercept"][:, None]
        alpha, nu = (draws[x + "_a" * self.has_block][:, None] for x in ("alpha", "nu"))
        energy = (nu * abs(beta) ** alpha).mean(axis=1)
        fit = ((y - eta) ** 2).mean(axis=1) / draws.get("sigma2", 1)
        columns = [*(draws[x] for x in sorted(draws)), beta[:, :4] != 0, y[:, :2], energy, fit]
        return np.arctan(np.column_stack(columns))


def joint_score(size=None, **options):
    sampler = jbridge.sweep(Guided(size), moves.Hyperparameters()) if size else jbridge.tuned
    case = Case(**options)
    return joint.largest_z_over_limit(case, case.model, sampler)


CASES = {
    "gaussian": {},
    "gaussian in windows": {"size": 3},
    "logistic": {"family": "logistic"},
    "logistic in windows": {"family": "logistic", "size": 3},
    "groups in windows": {"groups": (0, 1, 0, 2, 1), "size": 3},
    "blocks in windows": {"has_block": True, "size": 3},
}


@pytest.mark.parametrize("name", CASES)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert joint_score(**CASES[name]) < 1


# Planted bugs

BUGS = {
    "chances": (inclusion.Inclusion.step, "units.log_odds - jnp.log(chances)", "units.log_odds"),
    "constant": (inclusion._update_window, "jnp.log(ridge) / 2", "0"),
    "way back": (subsets.resample, "count > 0, count + 1, 2", "count > 0, 1, 1"),
    "share": (spike_moves.DrawShare.step, "(prior.num_units - count)", "prior.num_units"),
    "nu": (spike_moves.WalkIncluded.step, "height = count /", "height = beta.size /"),
    "alpha": (spike_moves._walk_alpha, 'jnp.log(alpha * new["nu"])', "0"),
}


@pytest.fixture
def plant(monkeypatch):
    """Compile a function from its own source, with one line made wrong."""

    def planted(name):
        function, right, wrong = BUGS[name]
        source, module = inspect.getsource(function), inspect.getmodule(function)
        assert source.count(right) == 1
        namespace, (*owner, own) = dict(vars(module)), function.__qualname__.split(".")
        exec("if True:\n" * len(owner) + source.replace(right, wrong), namespace)
        monkeypatch.setattr(getattr(module, *owner) if owner else module, own, namespace[own])
        jax.clear_caches()

    yield planted
    jax.clear_caches()


@pytest.mark.parametrize("name", BUGS)
def test_a_planted_bug_fails_the_joint_distribution(name, plant):
    plant(name)
    assert joint_score(size=3) > 1


@pytest.mark.parametrize("name", BUGS)
def test_a_planted_bug_fails_enumeration_or_quadrature(name, plant):
    plant(name)
    if name == "chances":  # which two columns do not need
        assert enumeration_score(*twelve_columns(), in_windows_of(4)) > 1
    else:
        assert quadrature_score("gaussian") > 1
