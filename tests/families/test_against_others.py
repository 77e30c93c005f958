"""Each family against statsmodels' maximum likelihood, under a vague prior; and by quadrature."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel

import jbridge
from jbridge import Gamma, InverseGamma
from jbridge._src.xla.special import log_rising
from tests.families.common import CASES, OFFSET, WEIGHTS, X, fitted, keywords
from tests.monte_carlo import assert_moments, cusp_grid, grid_moments

KEY, ROWS = jax.random.key(0), np.repeat(np.arange(400), WEIGHTS)
CENTRED = X - X.mean(axis=0)


def codes(family):
    y = CASES[family][0]
    return pd.Categorical(y).codes if family in ("ordinal", "multinomial") else y


def cox_fit(ties):
    given = {name: x[ROWS] for name, x in CASES["cox"][1].items()}
    options = {"status": given["event"], "entry": given["entry"] + 1, "strata": given["strata"]}
    return sm.PHReg(
        codes("cox")[ROWS] + 1, X[ROWS], offset=OFFSET[ROWS], ties=ties, **options
    ).fit()


@functools.cache
def maximum(family):
    """The slopes and their standard errors. For the multinomial, less those of the first class."""
    y, design, offset = codes(family)[ROWS], np.c_[CENTRED, np.ones(400)][ROWS], OFFSET[ROWS]
    quiet = {"disp": 0, "maxiter": 1000, "method": "bfgs", "gtol": 1e-9}
    result = {
        "poisson": lambda: sm.Poisson(y, design, offset=offset).fit(disp=0),
        "negative_binomial": lambda: sm.NegativeBinomial(y, design, offset=offset).fit(**quiet),
        "probit": lambda: sm.Probit(y, design, offset=offset).fit(disp=0),
        "student_t": lambda: TLinearModel(y - offset, design).fit(**quiet),
        "ordinal": lambda: OrderedModel(y, design[:, :3], offset=offset, distr="logit").fit(
            **quiet
        ),
        "multinomial": lambda: sm.MNLogit(y, design).fit(disp=0),
        "cox": lambda: cox_fit("efron"),
    }[family]()
    return result.params[:3], result.bse[:3]


def slopes(family, beta):
    return beta[..., 1:] - beta[..., :1] if family == "multinomial" else beta


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization")
@pytest.mark.parametrize("family", CASES)
def test_under_a_vague_prior_the_posterior_is_about_the_maximum_likelihood(family):
    """With 600 observations they differ by O(1/√n) of a standard error, beside Monte Carlo's."""
    (best, error), draws = maximum(family), slopes(family, fitted(family).draws["beta"])
    np.testing.assert_array_less(abs(draws.mean(axis=(0, 1)) - best), 0.25 * error)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), error, rtol=0.1)


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization")
@pytest.mark.parametrize("family", CASES)
def test_and_the_mode_is_at_it(family):
    options = keywords(family) | {"alpha": 2, "tau": 1e4, "intercept": True}
    options |= {"strata": options["strata"] == "north"} if family == "cox" else {}
    mode = jbridge.posterior_mode(
        jbridge.model(CENTRED, codes(family), family, **options), num_starts=1
    )
    best, error = maximum(family)
    slack = (
        0.05 if family in ("student_t", "negative_binomial", "ordinal") else 1e-4
    )  # their priors
    assert mode.converged and (abs(slopes(family, mode.beta) - best) < slack * error).all()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_partial_likelihood_with_ties_strata_and_late_entry(ties):
    options = keywords("cox") | {"strata": keywords("cox")["strata"] == "north"}
    model = jbridge.model(X, codes("cox"), "cox", ties=ties, tau=1.0, **options)
    other = cox_fit(ties).model
    height = jax.jit(jax.value_and_grad(lambda beta: model.log_likelihood({"beta": beta})))
    for beta in (np.zeros(3), np.array([2.0, -9.0, 0.3])):
        value, slope = height(beta)
        assert value == pytest.approx(other.loglike(beta), rel=1e-10)
        np.testing.assert_allclose(slope, other.score(beta), rtol=1e-8)


def test_a_risk_total_that_underflows_is_not_taken_for_a_perfect_fit():
    model = jbridge.model([1.0, 0.0], [1.0, 2.0], "cox", tau=1.0)
    assert model.log_likelihood({"beta": np.array([300.0])}) == pytest.approx(0)
    assert np.isnan(model.log_likelihood({"beta": np.array([3000.0])}))


def test_a_rising_factorial_keeps_its_digits():
    for x, count in itertools.product([1e-3, 0.5, 7.0, 1e6, 1e15], [0, 1, 5, 300]):
        exact = np.log(x + np.arange(count)).sum()
        assert log_rising(x, count) == pytest.approx(exact, rel=1e-12, abs=1e-12)
    assert log_rising(2.5, 1e9) == pytest.approx(special.gammaln(1e9 + 2.5) - special.gammaln(2.5))


SMALL, COUNTS = np.array([1.0, 0.4, -0.7, 0, 1.6, -1.2]), np.array([1, 2, 1, 0, 1, 3])
SHIFT, GRADES = np.linspace(-0.3, 0.4, 6), np.array([2, 1, 0, 1, 1, 0])
EVENTS, TIMES = np.array([1, 1, 0, 1, 1, 1]), np.array([1.0, 2, 2, 3, 2, 4])


def ordered_logit(eta, first, log_gap):
    cuts = np.stack([first - np.inf, first, first + np.exp(log_gap), first + np.inf], axis=-1)
    chances = special.expit(cuts[..., GRADES + 1] - eta) - special.expit(cuts[..., GRADES] - eta)
    return np.log(chances + 1e-300) @ COUNTS + log_gap


def efron(eta):
    total, rows = 0, np.repeat(np.arange(6), COUNTS)
    eta, times, events = eta[..., rows], TIMES[rows], EVENTS[rows]
    for time in np.unique(times):
        tied = (times == time) & (events == 1)
        at_risk, leaving = np.exp(eta) @ (times >= time), np.exp(eta) @ tied
        total += eta @ tied - sum(
            np.log(at_risk - i / tied.sum() * leaving) for i in range(tied.sum())
        )
    return total


def negative_binomial(eta, log_size):
    size = np.exp(log_size)[..., None]
    fit = stats.nbinom.logpmf(3 * GRADES, size, size / (size + np.exp(eta))) @ COUNTS
    return fit + stats.norm.logpdf(log_size, 1, 3)


def student(eta, log_scale, log_df):
    fit = stats.t.logpdf(TIMES**2, np.exp(log_df)[..., None], eta, np.exp(log_scale)[..., None])
    return fit @ COUNTS - 3 * log_scale - 4 / np.exp(log_scale) + 4 * log_df - np.exp(log_df)


LINE = np.linspace(-1, 1, 61)
# y, keywords, the log likelihood of the predictor and of more parameters, their grids, and draws.
QUADRATURE = {
    "poisson": (GRADES, {}, lambda eta: stats.poisson.logpmf(GRADES, np.exp(eta)) @ COUNTS, [], []),
    "probit": (
        GRADES,
        {"trials": 2},
        lambda eta: stats.binom.logpmf(GRADES, 2, special.ndtr(eta)) @ COUNTS,
        [],
        [],
    ),
    "negative_binomial": (
        3 * GRADES,
        {},
        negative_binomial,
        [3 + 11 * LINE],
        [lambda x: np.log(x["concentration"])],
    ),
    "student_t": (
        TIMES**2,
        {"df": Gamma(4, 1), "scale": InverseGamma(3, 4)},
        student,
        [1.5 + 3 * LINE, 0.7 + 3 * LINE],
        [lambda x: np.log(x["scale"]), lambda x: np.log(x["df"])],
    ),
    "ordinal": (
        GRADES,
        {},
        ordered_logit,
        [-1 + 8 * LINE, 0.5 + 3 * LINE],
        [lambda x: x["cutpoints"][..., 0], lambda x: np.log(np.diff(x["cutpoints"]))],
    ),
    "cox": (TIMES, {"event": EVENTS}, efron, [], []),
}


@pytest.mark.parametrize(
    ("family", "way"),
    [*((x, "dense") for x in QUADRATURE), ("cox", "sparse"), ("poisson", "penalty")],
)
def test_against_quadrature(family, way):
    y, options, log_likelihood, axes, others = QUADRATURE[family]

    def log_density(beta, *more):
        prior = -(abs(beta) ** 0.5) - beta**2 / (2 * 1.5**2)
        return log_likelihood(beta[..., None] * SMALL + SHIFT, *more) + prior

    design = scipy.sparse.csr_array(SMALL[:, None]) if way == "sparse" else SMALL
    options = options | ({"penalty": lambda t: t**0.5} if way == "penalty" else {})
    model = jbridge.model(
        design, y, family, tau=1.0, slab=1.5, weights=COUNTS, offset=SHIFT, **options
    )
    draws = jbridge.sample(KEY, model, num_samples=20_000).draws
    ours = np.dstack([draws["beta"], *(each(draws) for each in others)])
    assert_moments(ours, *grid_moments(log_density, cusp_grid(8, 201), *axes))


@pytest.mark.parametrize("solver", ["cholesky", "wide"])
def test_the_multinomial_against_quadrature(solver):
    """With two classes and a flat intercept, which sums to zero."""

    def log_density(first, second, level):
        logit = (second - first)[..., None] * SMALL + 2 * level[..., None]
        fit = special.log_expit(np.where(EVENTS[::-1], logit, -logit)) @ (1 + COUNTS)
        return fit - abs(first) - abs(second)

    options = {"alpha": 1, "tau": 1.0, "weights": 1 + COUNTS, "intercept": True, "solver": solver}
    model = jbridge.model(SMALL, EVENTS[::-1], "multinomial", **options)
    draws = jbridge.sample(KEY, model, num_samples=20_000).draws
    np.testing.assert_allclose(draws["intercept"].sum(axis=-1), 0, atol=1e-12)
    ours = np.dstack([draws["beta"][:, :, 0], draws["intercept"][..., 1]])
    axes = cusp_grid(12, 151), cusp_grid(12, 151), np.linspace(-2, 7, 61)
    assert_moments(ours, *grid_moments(log_density, *axes))
