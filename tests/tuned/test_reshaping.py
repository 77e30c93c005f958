"""The moves that learn α and the horseshoe's τ keep the posterior, and a planted bug is seen."""

import dataclasses
import inspect
import itertools
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jbridge
from jbridge import Gamma, InverseGamma, LogUniform, Normal, TypicalR2, moves, sweep
from jbridge._src.moves import following
from jbridge._src.moves.quantile_walk import Walk
from jbridge._src.moves.wide_follower import WideFollower
from jbridge._src.moves.window_follower import WindowFollower
from jbridge._src.priors.bridge_density import BridgeDensity
from jbridge._src.random import zolotarev
from jbridge.priors import Bridge, Horseshoe
from tests import joint
from tests.monte_carlo import (
    FALSE_ALARM,
    assert_distribution,
    assert_mean,
    assert_moments,
    cusp_grid,
)
from tests.monte_carlo import grid_moments as moments

KEY, WIDTH, LOW, HIGH = jax.random.key(0), 6, 0.25, 2.0
RESHAPING, EXCHANGE = moves.Reshaping(), moves.Exchange(count=3, prominence=0.2)


@pytest.fixture(autouse=True)
def small_window(monkeypatch):
    """So that a few coefficients play every part: offered a swap, in the window, and outside."""
    monkeypatch.setattr(following, "_WINDOW", 3)
    monkeypatch.setattr(following, "_NUM_SWAPS", 2)


def typical_log_variance(alpha):
    """The manual's formula, for one coefficient of under 20 at ν = 1."""
    shape = 1 / alpha
    cut = shape * (1 - alpha / 9 + stats.norm.isf(2 / 20) * np.sqrt(alpha / 9)) ** 3
    kept = np.clip(cut - shape, 0, 2 * shape)
    return (2 * shape - kept) * np.log(cut) + np.log(special.poch(shape, kept))


@dataclasses.dataclass(frozen=True)
class Case:
    family: str
    kind: str
    rows: int
    slab: float = np.inf
    solver: str = "auto"

    @property
    def X(self):
        rng = np.random.default_rng(1)
        return 0.6 * rng.normal(size=(self.rows, WIDTH)) + 0.5 * rng.normal(size=(self.rows, 1))

    @property
    def scales(self):
        return np.array([1, 1, 0.5, 1, 1, 0.5]) if self.kind in ("groups", "horseshoe") else 1

    def model(self):
        alpha, nu = LogUniform(LOW, HIGH), Gamma(8, 4)
        prior = {
            "typical": Bridge(alpha, TypicalR2(4, 3)),
            "bridge": Bridge(alpha, nu),
            "fixed tau": Bridge(alpha, tau=0.3),
            "groups": Bridge(alpha, nu, relative_scale=self.scales, groups=[0, 1, 2, 3, 4, 2]),
            "horseshoe": Horseshoe(Gamma(4, 8), relative_scale=self.scales),
            "blocks": {"a": ([0, 1], Horseshoe(Gamma(4, 8))), "b": (None, Bridge(alpha, nu))},
        }[self.kind]
        options = {"sigma2": InverseGamma(5, 2)} if self.family == "gaussian" else {}
        options |= {"intercept": True, "intercept_prior": Normal(0.2, 0.5), "slab": self.slab}
        y = np.arange(self.rows) % 2
        return jbridge.model(self.X, y, self.family, prior=prior, solver=self.solver, **options)

    def prior(self, rng, count):
        size = count * (1 if self.slab == np.inf else 20)
        draws = {"intercept": rng.normal(0.2, 0.5, size)}
        if self.family == "gaussian":
            draws["sigma2"] = 2 / rng.gamma(5, size=size)
        if self.kind == "blocks":
            first, second = self.horseshoe(rng, size), self.bridge(rng, size, draws)
            draws |= {"tau_a": first["tau"], "alpha_b": second["alpha"], "nu_b": second["nu"]}
            draws["beta"] = np.hstack([first["beta"][:, :2], second["beta"][:, 2:]])
        else:
            is_horseshoe = self.kind == "horseshoe"
            draws |= self.horseshoe(rng, size) if is_horseshoe else self.bridge(rng, size, draws)
        is_kept = rng.exponential(size=size) > (draws["beta"] ** 2).sum(axis=1) / (2 * self.slab**2)
        assert is_kept.sum() >= count
        return {name: x[is_kept][:count] for name, x in draws.items()}

    def horseshoe(self, rng, size):
        tau, shape = rng.gamma(4, 1 / 8, size), (size, WIDTH)
        beta = tau[:, None] * self.scales * rng.standard_cauchy(shape) * rng.normal(size=shape)
        return {"tau": tau, "beta": beta}

    def bridge(self, rng, size, noise):
        alpha, nu = stats.loguniform(LOW, HIGH).rvs(size, rng), rng.gamma(8, 1 / 4, size)
        if self.kind == "typical":
            signal = noise["sigma2"] * stats.betaprime(4, 3).rvs(size, rng) / WIDTH
            nu = np.exp(alpha / 2 * (typical_log_variance(alpha) - np.log(signal)))
        tau = np.full(size, 0.3) if self.kind == "fixed tau" else nu ** (-1 / alpha)
        beta = stats.gennorm(alpha[:, None]).rvs((size, WIDTH), rng)
        if self.kind == "groups":
            angle, length = rng.uniform(0, 2 * np.pi, size), rng.gamma(2 / alpha) ** (1 / alpha)
            beta[:, 2], beta[:, 5] = length * np.cos(angle), length * np.sin(angle)
        draws = {"alpha": alpha, "beta": tau[:, None] * self.scales * beta}
        return draws if self.kind == "fixed tau" else draws | {"nu": nu}

    def response(self, rng, draws):
        eta = draws["beta"] @ self.X.T + draws["intercept"][:, None]
        if self.family == "gaussian":
            return rng.normal(eta, np.sqrt(draws["sigma2"])[:, None])
        noise = rng.logistic if self.family == "logistic" else rng.normal
        return 1.0 * (noise(size=eta.shape) < eta)

    def features(self, draws, y):
        beta = draws["beta"]
        scalars = [np.tanh(np.log(abs(draws[x])) / 2) for x in sorted(draws) if x != "beta"]
        fit = np.tanh((y - np.tanh(beta @ self.X.T)) ** 2).mean(axis=1)
        sizes = np.tanh(np.log(abs(beta)) / 3)
        return np.column_stack([*scalars, fit, np.tanh(beta), sizes, np.tanh(y[:, :2])])


CASES = {
    "wide": Case("gaussian", "typical", 4),
    "window, groups": Case("logistic", "groups", 8, slab=2),
    "wide, no augmentation": Case("probit", "horseshoe", 4, slab=2),
    "window, no augmentation": Case("probit", "bridge", 8),
    "wide, blocks": Case("gaussian", "blocks", 4, solver="wide"),
    "wide, logistic": Case("logistic", "bridge", 4, slab=2),
    "sparse": Case("gaussian", "fixed tau", 8, solver="cg"),
}


def score(name, *members):
    case = CASES[name]
    return joint.largest_z_over_limit(case, case.model(), sweep(*members), mixes=False)


@pytest.mark.parametrize("name", CASES)
def test_they_keep_the_joint_distribution(name):
    assert score(name, EXCHANGE, RESHAPING) < 1


def test_so_does_the_draw_that_reuses_their_latents(monkeypatch):
    monkeypatch.setitem(CASES, "wide", dataclasses.replace(CASES["wide"], solver="wide"))
    assert score("wide", moves.Hyperparameters(), RESHAPING, moves.NormalMixture()) < 1


BUGS = {
    "no Jacobian": ("wide", BridgeDensity, "reshape", 'alpha * moved["nu"]', 'moved["nu"]'),
    "a wrong covariance": (
        "wide",
        WideFollower,
        "at",
        "self._point(logs,",
        "self._point(logs, 2 *",
    ),
    "no weights": ("wide", zolotarev, "log_stable", " - gammaln(1 + halves / index)", ""),
    "no excess": (
        "window, no augmentation",
        following.Follower,
        "excess",
        " - self.fit(predictor)",
        "",
    ),
    "no volume": (
        "window, groups",
        WindowFollower,
        "_point",
        "2 * elementary.log(jnp.d",
        "elementary.log(jnp.d",
    ),
    "every swap": ("wide", following, "_accepted", "> levels[j]", "> -jnp.inf"),
    "no prior": ("wide", Walk, "run", "(there.log_prior - here.log_prior)", "0"),
    "half an exchange": ("wide", moves.Exchange, "step", "[pair].set(new)", "[there].set(new[1])"),
    "no Hastings ratio": (
        None,
        moves.Exchange,
        "step",
        "acceptance_chance(gain)",
        "acceptance_chance((log_likelihood(moved) - log_likelihood(predictor)).sum())",
    ),
}


def plant(monkeypatch, bug):
    """Compile a function from its own source, with one expression made wrong."""
    _, owner, name, right, wrong = BUGS[bug]
    function, made = getattr(owner, name), {}
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(right) == 1
    exec(source.replace(right, wrong), function.__globals__, made)
    monkeypatch.setattr(owner, name, made[name])


@pytest.mark.parametrize("bug", [x for x in BUGS if BUGS[x][0]])
def test_a_planted_bug_breaks_the_joint_distribution(monkeypatch, bug):
    plant(monkeypatch, bug)
    assert score(BUGS[bug][0], EXCHANGE, RESHAPING) > 1


def assert_matches_quadrature(rows):
    """Nothing else moves α. One row takes the wide follower, and three take the window."""
    X, y = np.array([[1, 0.8], [0.4, 0.6], [-0.7, -0.3]])[:rows], np.array([2.5, 1, -1])[:rows]

    def log_density(first, second, log_alpha):
        alpha = np.exp(log_alpha)
        residual = y - first[..., None] * X[:, 0] - second[..., None] * X[:, 1]
        prior = np.log(2) / alpha - special.gammaln(1 + 1 / alpha)
        prior = 2 * prior - 2 * (abs(first) ** alpha + abs(second) ** alpha)
        return prior - (residual**2).sum(axis=-1)

    model = jbridge.linear_model(X, y, alpha=LogUniform(0.6, 2), nu=2.0, sigma2=0.5)
    sampler = sweep(EXCHANGE, RESHAPING, moves.NormalMixture())
    draws = jbridge.sample(KEY, model, sampler, num_samples=10_000).draws
    edges = np.linspace(np.log(0.6), np.log(2), 41)
    expected = moments(log_density, *[cusp_grid(14, 301)] * 2, (edges[1:] + edges[:-1]) / 2)
    assert_moments(np.dstack([draws["beta"], np.log(draws["alpha"])]), *expected)


@pytest.mark.parametrize("rows", [1, 3])
def test_they_match_quadrature(rows):
    assert_matches_quadrature(rows)


@pytest.mark.parametrize("bug", ["no weights", "half an exchange"])
def test_a_planted_bug_does_not(monkeypatch, bug):
    plant(monkeypatch, bug)
    with pytest.raises(AssertionError):
        assert_matches_quadrature(3)


def orbit_p_value(family, count=100_000):
    """Exchanges only permute the coefficients and turn signs, so every outcome can be listed."""
    X, y = Case(family, "bridge", 8).X[:, :3], np.array([1, 0, 0, 1, 1, 1, 0, 1])
    signs = np.array(list(itertools.product([1, -1], repeat=3)))
    orbit = np.concatenate([signs * x for x in itertools.permutations([1.2, 0.6, 0.1])])
    eta, noise = orbit @ X.T, {"sigma2": 2.0} if family == "gaussian" else {}
    rows = -((y - eta) ** 2) / 4 if noise else y * eta - np.logaddexp(0, eta)
    chances = special.softmax(rows.sum(axis=1))
    model, sampler = jbridge.model(X, y, family, tau=1.0, **noise), sweep(EXCHANGE)

    def step(key, beta):
        return sampler.build_kernel()(key, sampler.init({"beta": beta}, model), model)[0].position

    starts = np.random.default_rng(0).choice(orbit, count, p=chances)
    ends = np.asarray(jax.jit(jax.vmap(step))(jax.random.split(KEY, count), starts)["beta"])
    assert (starts != ends).any(axis=1).mean() > 0.3
    counts = (ends[:, None] == orbit[None]).all(axis=2).sum(axis=0)
    return stats.chisquare(counts, count * chances).pvalue


@pytest.mark.parametrize("family", ["gaussian", "logistic"])
def test_exchanges_match_enumeration_and_with_a_planted_bug_do_not(monkeypatch, family):
    assert orbit_p_value(family) > FALSE_ALARM
    plant(monkeypatch, "no Hastings ratio")
    assert orbit_p_value(family) < FALSE_ALARM


@pytest.mark.parametrize("members", [1, 3])
def test_scores_are_nearly_normal_and_their_weights_make_the_prior_exact(members):
    sizes, rng = zolotarev.Sizes((members,)), np.random.default_rng(0)
    read = jax.jit(lambda scores, index: zolotarev.log_stable(scores, index, sizes))
    draw = jax.jit(lambda index, strength: zolotarev.draw_scores(KEY, index, strength, sizes))
    for alpha in (0.03, 0.4, 1.0, 1.95):
        index, count = jnp.array(alpha / 2), 50_000
        log_stable, weights = map(np.asarray, read(rng.normal(size=(2, count)), index))
        assert weights.std() < 0.01
        # Given S, ‖β‖² is χ² / 2S. Under the prior, ‖β‖^α is a gamma variate.
        log_squares = np.log(rng.chisquare(members, count) / 2) - log_stable
        shares = stats.gamma(members / alpha).cdf(np.exp(alpha / 2 * log_squares))
        assert_mean(np.exp(weights)[:, None] * shares[:, None] ** np.arange(3), [1, 1 / 2, 1 / 3])
        for scores in draw(index, jnp.asarray(rng.gamma(members / alpha, size=count))):
            assert_distribution(scores, stats.norm.cdf)


def test_they_say_what_they_need():
    model = jbridge.linear_model(np.eye(2), [0.0, 1.0], sigma2=1.0)
    with pytest.raises(ValueError, match="with a prior on alpha, or a horseshoe"):
        sweep(RESHAPING)(model)
    model = jbridge.linear_model(np.eye(2), [0.0, 1.0], sigma2=1.0, penalty=jnp.abs, tau=1.0)
    with pytest.raises(ValueError, match="needs the bridge prior or the horseshoe"):
        sweep(EXCHANGE)(model)
