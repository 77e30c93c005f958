"""Each new model against a grid, with its density written afresh in SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jbridge
from jbridge import Gamma, Normal
from jbridge._src.families import student_cdf
from jbridge._src.moves import factor_analysis
from jbridge.priors import Bridge, RandomEffects
from tests.monte_carlo import assert_mean, assert_moments, cusp_grid, grid_moments

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(12, 1)), RNG.normal(size=12)
SIDE = np.array([0, 1, 0, -1, 0, 1, 0, 0, -1, 1, 0, 0])
WEIGHTS, GROUP = np.resize([1, 0.5, 1.5], 12), np.eye(2)[np.arange(12) // 7]
BETA, LOG = cusp_grid(8, 301), np.linspace(-5, 4, 201)


def draws_of(model, num_samples=5000):
    return jax.device_get(jbridge.sample(jax.random.key(0), model, num_samples=num_samples).draws)


def stacked(*draws):
    return np.stack([x.reshape(x.shape[:2]) for x in draws], axis=-1)


def censored(law, y):
    return np.where(SIDE == 0, law.logpdf(y), np.where(SIDE > 0, law.logsf(y), law.logcdf(y)))


@pytest.mark.parametrize("family", ["gaussian", "student_t", "weibull"])
def test_censoring(family):
    y, precision, entry = X[:, 0] + NOISE, np.resize([1, 3], 12), np.resize([0, 0.5], 12)
    name, keywords = {
        "gaussian": ("sigma2", {"censored": SIDE, "precision": precision}),
        "student_t": ("df", {"censored": SIDE, "scale": 0.5}),
        "weibull": ("shape", {"event": SIDE == 0, "entry": entry * np.exp(y)}),
    }[family]

    def log_density(beta, log):
        eta, value = beta[..., None] * X[:, 0], np.exp(log)[..., None]
        if family == "weibull":
            law, times = stats.weibull_min(value, scale=np.exp(eta)), np.exp(y)
            rows = np.where(SIDE == 0, law.logpdf(times), law.logsf(times))
            rows, height = rows - law.logsf(entry * times), stats.norm.logpdf(log, 0, 1.5)
        elif family == "gaussian":
            rows, height = censored(stats.norm(eta, np.sqrt(value / precision)), y), 0
        else:
            rows, height = censored(stats.t(value, eta, 0.5), y), 2 * log - 0.1 * np.exp(log)
        return np.nan_to_num(rows @ WEIGHTS, nan=-np.inf) + height - np.sqrt(abs(beta))

    given = np.exp(y) if family == "weibull" else y
    draws = draws_of(jbridge.model(X, given, family, tau=1.0, weights=WEIGHTS, **keywords))
    with np.errstate(all="ignore"):
        exact = grid_moments(log_density, BETA, np.linspace(-4, 6, 151))
    assert_moments(stacked(draws["beta"], np.log(draws[name])), *exact)


@pytest.mark.parametrize("counts", ["poisson", "negative_binomial"])
def test_zero_inflation(counts):
    """With one constant column, so that flat priors show: that of the zeros is made proper."""
    y = np.array([0, 0, 3, 0, 1, 5, 0, 2, 0, 0, 4, 1])

    def log_density(count, zero):
        mean, share = np.exp(count[..., None] + X[:, 0] / 2), special.expit(zero[..., None])
        law = stats.poisson(mean) if counts == "poisson" else stats.nbinom(2, 2 / (2 + mean))
        rows = np.log(share * (y == 0) + (1 - share) * law.pmf(y))
        return rows @ WEIGHTS + stats.norm.logpdf(zero, 0, 5)

    own = {"concentration": 2.0} if counts != "poisson" else {}
    given = {"unshrunk": [0], "offset": X[:, 0] / 2, "weights": WEIGHTS}
    draws = draws_of(jbridge.model(np.ones((12, 1)), y, f"zero_inflated_{counts}", **given, **own))
    with np.errstate(divide="ignore"):
        exact = grid_moments(log_density, LOG, np.linspace(-30, 8, 401))
    assert_moments(draws["beta"][:, :, 0], *exact)


@pytest.mark.parametrize(
    "move", [jbridge.moves.Hamiltonian(), jbridge.moves.Whitened()], ids=lambda x: x.name
)
def test_extra_zeros_that_may_be_absent_or_at_one_end_of_a_column(move):
    """Where they are absent the likelihood is flat, and steps that suit that fail elsewhere."""
    x, shares = np.arange(6.0), np.array([0.09, 0, 0, 0, 0, 0])[:, None]
    chances = shares * (np.arange(8) == 0) + (1 - shares) * stats.poisson(1.5).pmf(np.arange(8))
    table = np.round(150 * chances).astype(int)  # the rows with each x and y
    levels, y = (np.repeat(each.ravel(), table.ravel()) for each in np.indices(table.shape))

    def log_density(count, zero, count_slope, zero_slope):
        log_mean = count[..., None] + count_slope[..., None] * (x - 2.5)
        log_odds = zero[..., None] + zero_slope[..., None] * (x - 2.5)
        zeros = table[:, 0] * np.logaddexp(log_odds, -np.exp(log_mean))
        others = table @ np.arange(8) * log_mean - table[:, 1:].sum(1) * np.exp(log_mean)
        rows = zeros + others - table.sum(1) * np.logaddexp(0, log_odds)
        return rows.sum(axis=-1) - (zero**2 + zero_slope**2) / 50

    column, sampler = x[levels, None] - 2.5, jbridge.sweep(move)
    model = jbridge.model(column, y, "zero_inflated_poisson", intercept=True, unshrunk=[0])
    run = jbridge.sample(jax.random.key(0), model, sampler=sampler, num_samples=2000)
    axes = np.linspace([0.2, -0.1], [0.65, 0.1], 15).T
    exact = grid_moments(
        log_density, axes[0], np.linspace(-26, 0, 131), axes[1], np.linspace(-11, 11, 111)
    )
    assert_moments(np.dstack([run.draws["intercept"], run.draws["beta"][:, :, 0]]), *exact)


def test_random_slopes():
    """The effects and the flat intercept are integrated out, which leaves the covariance."""
    subject, time = np.eye(4)[np.arange(12) % 4], X[:, 0]
    y = subject @ [1, -1, 2, 0] * (1 + time / 2) + NOISE / 2
    same, plus, times = subject @ subject.T, np.add.outer(time, time), np.outer(time, time)

    def log_density(first, second, rho):
        a, b, r = (x[..., None, None] for x in (np.exp(first), np.exp(second), rho))
        covariance = same * (a**2 + r * a * b * plus + b**2 * times) + 0.25 * np.eye(12) + 1e4
        squares = np.linalg.solve(covariance, y) @ y + np.linalg.slogdet(covariance)[1]
        return -squares / 2 + 3 * (first + second) - 3 * (np.exp(first) + np.exp(second))

    prior, Z = RandomEffects(2, sd=Gamma(3, 3)), np.c_[subject, subject * X]
    draws = draws_of(jbridge.model(Z, y, prior=prior, intercept=True, sigma2=0.25))
    axis = np.linspace(-5, 2, 45)
    exact = grid_moments(log_density, axis, axis, np.linspace(-0.98, 0.98, 50))
    assert_moments(np.dstack([np.log(draws["sd"]), draws["correlation"]]), *exact)


@pytest.mark.parametrize("family", ["cox", "ordinal", "multinomial"])
def test_random_intercepts_where_the_family_has_no_plain_intercept(family):
    """Each leaves some sum of the two groups' effects to their prior alone."""
    y = np.array([1, 1, 0, 1, 1, 0, 1, 0, 0, 1, 0, 0.0])
    times = np.exp(NOISE - GROUP[:, 0])
    signs, axis = GROUP @ [0.5, -0.5], np.linspace(-9, 9, 301)

    def log_density(contrast, level):
        eta = contrast[..., None] * signs
        if family == "cox":
            totals = np.log(np.exp(eta) @ (times[:, None] >= times))
            return (eta - totals).sum(axis=-1) - (contrast**2 + level**2) / 4
        total = -np.logaddexp(0, (1 - 2 * y) * (eta + level[..., None])).sum(axis=-1)
        # The cutpoint has variance 1, and the effects' mean ½. Two classes double the contrast's.
        return total - (contrast**2 / 4 + level**2 / 3 if family == "ordinal" else contrast**2 / 8)

    own = {"cutpoints": Normal(0, 1)} if family == "ordinal" else {}
    given, prior = times if family == "cox" else y, RandomEffects(sd=1.0, correlated=False)
    draws = draws_of(jbridge.model(GROUP, given, family, prior=prior, intercept=True, **own))
    beta = draws["beta"]
    if family == "multinomial":
        beta, level = np.diff(beta)[..., 0], np.diff(draws["intercept"])[..., 0]
        assert_moments(draws["beta"].sum(axis=(2, 3)), 0, 2)
    else:
        level = -draws["cutpoints"][..., 0] if family == "ordinal" else beta.mean(axis=2)
    ours = stacked(beta[..., 0] - beta[..., 1], level + beta.mean(axis=2))
    assert_moments(ours, *grid_moments(log_density, axis, axis))


def test_differences_on_a_graph_with_a_loop():
    """The mean is flat, and apart from the two differences. ν is integrated out."""
    y, loop = np.array([0.0, 0.4, 2.5]), np.array([[1, -1, 0], [0, 1, -1], [-2, 0, 2]])

    def log_density(first, second):
        first, second = first - second, second  # so that two of the three cusps lie on the grid
        beta = np.stack([0 * first, first, first + second], axis=-1)
        total = np.sqrt(abs(beta @ loop.T)).sum(axis=-1)
        return -3 * (y - beta).var(axis=-1) / (2 * 0.3) - (3 + 2 / 0.5) * np.log(2 + total)

    prior = Bridge(nu=Gamma(3, 2), differences=loop)
    beta = draws_of(jbridge.model(np.eye(3), y, prior=prior, sigma2=0.3), 20_000)["beta"]
    ours = stacked(beta[..., 2] - beta[..., 0], beta[..., 2] - beta[..., 1])
    assert_moments(ours, *grid_moments(log_density, cusp_grid(7, 1201), cusp_grid(7, 1201)))
    assert_moments(beta.mean(axis=2), y.mean(), np.sqrt(0.1))


def test_imputation(monkeypatch):
    """With X's model held, a row's missing number and level are summed out of its likelihood."""
    loadings = jnp.array([[0.2, 0.0, 0.4], [0.8, -0.7, 0.6]])
    held = {"loadings": loadings, "noise": jnp.array([0.4]), "relevance": jnp.ones(1)}
    monkeypatch.setattr(factor_analysis, "draw_parameters", lambda *_: held)
    table, y = np.c_[X, GROUP[:, 1]], np.array([0, 1, 3, 2, 0, 1, 6, 2, 1, 0, 3, 4])
    table[[0, 2, 6, 9], 0] = table[[2, 5, 11], 1] = np.nan
    how = jbridge.Impute(factors=[[None, 1]], rank=1)
    model = jbridge.model(table, y, "poisson", alpha=2, tau=1.0, missing=how)
    known = dataclasses.replace(model.gaps.variables, centre=jnp.zeros(1), scale=jnp.ones(1))
    numbers = np.nan_to_num(table[:, :1])
    gaps = dataclasses.replace(model.gaps, variables=known, numbers=jnp.asarray(numbers))

    design = model.design.with_columns(np.arange(1), numbers)

    def chance(
        x, level
    ):  # x is N(0.2, 1.04), and the difference of the hidden pair is linear in it
        mean, variance = 0.4 + 1.3 * 0.8 / 1.04 * (x - 0.2), 2 + 1.3**2 * 0.4 / 1.04
        return stats.norm.pdf(x, 0.2, 1.04**0.5) * special.ndtr(
            (2 * level - 1) * mean / variance**0.5
        )

    def log_density(a, b):
        total = -(a**2) - b**2
        for (x, level), count in zip(table, y, strict=True):
            xs = np.linspace(-6, 6, 61) if np.isnan(x) else [x]
            pairs = [(x, each) for x in xs for each in ([0, 1] if np.isnan(level) else [level])]
            etas = ((a * x + b * each, chance(x, each)) for x, each in pairs)
            total += np.log(sum(p * np.exp(count * eta - np.exp(eta)) for eta, p in etas) + 1e-300)
        return total

    axis = np.linspace(-3, 3, 101)
    draws = draws_of(dataclasses.replace(model, gaps=gaps, design=design), 10_000)
    assert_moments(draws["beta"], *grid_moments(log_density, axis, axis))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_latents_that_separate_coxs_rows_keep_its_likelihood_ratios(ties):
    times, eta = np.ceil(2 * np.exp(NOISE / 2)), X[:, 0] / 2
    keywords = {
        "event": SIDE <= 0,
        "strata": GROUP[:, 0],
        "entry": np.resize([0, 0, 0.5], 12) * times,
    }
    rows = jbridge.model(
        X, times, "cox", ties=ties, weights=np.arange(12) != 4, **keywords
    ).likelihood

    def ratio(key):
        heights = rows.family.separated(key, eta, rows.y, rows.weights, rows.values({}))
        return jnp.exp((heights(eta + NOISE / 4) - heights(eta)).sum())

    exact = np.exp(rows.log_density(eta + NOISE / 4, {}) - rows.log_density(eta, {}))
    assert_mean(jax.jit(jax.vmap(ratio))(jax.random.split(jax.random.key(0), 100_000)), exact)


def test_students_distribution_function_and_its_derivatives():
    t, df = np.meshgrid([-1e3, -30, -1.5, -1e-9, 0, 0.5, 1, 8], [0.5, 3, 80])
    np.testing.assert_allclose(student_cdf.log_cdf(t, df), stats.t.logcdf(t, df), 1e-10, 1e-14)
    slopes = jax.jit(jax.grad(lambda *x: student_cdf.log_cdf(*x).sum(), (0, 1)))(t, df)
    np.testing.assert_allclose(slopes[0], np.exp(stats.t.logpdf(t, df) - stats.t.logcdf(t, df)))
    rise = stats.t.logcdf(t, df + 1e-4) - stats.t.logcdf(t, df - 1e-4)
    np.testing.assert_allclose(slopes[1], rise / 2e-4, 1e-5, 1e-8)


def test_the_lkj_density_is_normalised():
    prior = jbridge.model(
        np.eye(6), NOISE[:6], prior=RandomEffects(3, sd=1.0, concentration=2), sigma2=1.0
    ).prior
    points = np.random.default_rng(0).uniform(-1, 1, (50_000, 3))
    assert_mean(8 * np.exp(jax.vmap(lambda x: prior.log_prior({"correlation": x}))(points)), 1)
