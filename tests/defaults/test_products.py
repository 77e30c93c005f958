"""Curves and interactions in uncentred variables, and other columns that nearly cancel."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm

import jbridge
from jbridge._src.design import matrices
from jbridge._src.tables.products import find_factors
from tests.defaults.common import assert_agrees, posed

pytestmark = pytest.mark.filterwarnings("error")


def table(seed, size=200):
    rng = np.random.default_rng(seed)
    columns = {"year": rng.integers(2000, 2021, size), "treated": rng.integers(0, 2, size)}
    columns |= {"age": rng.uniform(40, 70, size), "site": rng.choice(list("pqr"), size)}
    frame = pd.DataFrame(columns | {x: rng.normal(size=size) for x in "ab"})
    return rng, frame, 0.08 * (frame.year - 2010) * (2 * frame.treated - 1)


def with_product(frame):
    return np.column_stack([frame.year, frame.treated, frame.year * frame.treated, frame.a])


@pytest.mark.parametrize("noise", [0.4, 1.0])
@pytest.mark.parametrize("seed", range(5))
def test_an_interaction_with_a_year(seed, noise):
    rng, frame, eta = table(seed)
    frame["y"], X = 1.5 + eta + noise * rng.normal(size=200), with_product(frame)
    peer = sm.OLS(frame.y, sm.add_constant(X)).fit()
    assert_agrees(jbridge.fit(X, frame.y), peer, [2])
    assert_agrees(jbridge.fit_formula("y ~ year * treated + a", frame), peer, [2])


def test_the_summary_shows_an_interaction_with_a_factor():
    rng, frame, eta = table(0)
    frame["y"], frame["arm"] = eta + rng.normal(size=200), np.where(frame.treated, "new", "base")
    peer = sm.OLS(frame.y, sm.add_constant(with_product(frame))).fit()
    summary = jbridge.fit_formula("y ~ year * arm + a", frame).summary()
    name, error = "year:arm[new] - year:arm[base]", peer.bse.iloc[3]
    assert name in str(summary)
    assert abs(summary[name]["mean"] - peer.params.iloc[3]) < error
    assert summary[name]["sd"] == pytest.approx(error, rel=0.2)


def test_a_cubic_in_a_year():
    rng, frame, _ = table(0)
    X, t = np.column_stack([frame.year**3, frame.year, frame.a, frame.year**2]), frame.year - 2010
    y = t**3 / 300 - t**2 / 40 + 0.4 * rng.normal(size=200)
    peer = sm.OLS(y, sm.add_constant(np.column_stack([t, t**2, t**3, frame.a]))).fit()
    misses = jbridge.fit(X, y).predict() - peer.fittedvalues
    assert (abs(misses) < peer.get_prediction().se_mean).all()


@pytest.mark.parametrize("unshrunk", [None, ["age", "I(age ** 2)"]])
def test_a_logistic_curve_in_age(unshrunk):
    rng, frame, _ = table(0)
    frame["y"] = 1.5 - 0.015 * (frame.age - 55) ** 2 + rng.logistic(size=200) > 0
    formula = "y ~ age + I(age**2) + a + b"
    posterior = jbridge.fit_formula(formula, frame, "logistic", unshrunk=unshrunk)
    X = np.column_stack([frame.age, frame.age**2, frame.a, frame.b])
    assert_agrees(posterior, sm.Logit(frame.y, sm.add_constant(X)).fit(disp=0), [0, 1])


def test_a_poisson_interaction():
    rng, frame, eta = table(0)
    X, y = with_product(frame), rng.poisson(np.exp(1.5 + eta))
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit()
    assert_agrees(jbridge.fit(X, y, "poisson"), peer, [0, 1, 2])


@pytest.mark.parametrize(
    ("family", "unshrunk"), [("gaussian", None), ("logistic", None), ("logistic", [0, 1])]
)
def test_a_difference_between_nearly_equal_columns(family, unshrunk):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4))
    eta, X[:, 1] = X[:, 1].copy(), X[:, 0] + X[:, 1] / 300
    if family == "gaussian":
        y = eta / 2 + rng.normal(size=200)
        peer = sm.OLS(y, sm.add_constant(X)).fit()
    else:
        y = 1.5 * eta + rng.logistic(size=200) > 0
        peer = sm.Logit(y, sm.add_constant(X)).fit(disp=0)
    assert_agrees(jbridge.fit(X, y, family, unshrunk=unshrunk), peer, [0, 1])


@pytest.mark.parametrize("as_matrix", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("seed", range(10))
def test_products_are_found_in_any_order_units_and_precision(seed, as_matrix):
    rng, frame, _ = table(seed)
    age, year, treated = frame.age, frame.year, frame.treated
    X = np.column_stack(
        [age, year, treated, age**2, year * treated, age**3, frame.a + 5, age + year]
    )
    order = rng.permutation(8)
    X = (X * rng.uniform(-9, 9, 8))[:, order].astype([float, np.float32][seed % 2]).astype(float)
    found = find_factors(as_matrix(X), np.arange(8))
    found = {order[j]: {order[i] for i in factors} for j, factors in found.items()}
    assert found == {3: {0}, 4: {1, 2}, 5: {0, 3}}


FORMULA = "y ~ year * site + age + I(age**2) + I(age**3) + treated + treated:a + b"


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_reported_coefficients_make_the_samplers_predictor(is_sparse, intercept):
    rng, frame, eta = table(0)
    frame = frame.assign(y=eta + rng.normal(size=200), b=frame.b + frame.treated)
    problem = posed(FORMULA, frame, unshrunk="treated", intercept=intercept)
    scaling, X = problem.scaling, problem.data.X
    assert scaling.shears and problem.guard
    scaled = scaling.design(scipy.sparse.csr_array(X) if is_sparse else X)
    scaled = matrices.dense_columns(scaled, range(scaling.width))
    theta = rng.normal(size=problem.scaled_width)
    start = {"beta": theta[None, None], "intercept": np.full((1, 1), 0.3 * intercept)}
    start |= {x.name: np.ones((1, 1)) for x in problem.parameters}
    draws = problem.unscale({name: x.copy() for name, x in start.items()})

    whole = np.column_stack([scaled, scaled @ problem.guard.coefficients.T])
    expected = scaling.y_centre + scaling.y_scale * (whole @ theta + 0.3 * intercept)
    np.testing.assert_allclose(X @ draws["beta"][0, 0] + draws["intercept"][0], expected, atol=1e-7)
    np.testing.assert_allclose(problem.scale(draws)["beta"], start["beta"], atol=1e-7)
    sums = [problem.contrast(j) @ theta for j in range(problem.width)]
    np.testing.assert_allclose(sums * scaling.beta_scale, draws["beta"][0, 0], rtol=1e-8)


def test_the_origin_of_a_variable_changes_no_scaled_column():
    rng, frame, eta = table(0)
    frame["y"] = eta + rng.normal(size=200)
    formula = "y ~ year * treated + I(year**2)"
    problems = (posed(formula, frame.assign(year=frame.year + x)) for x in (0, -1900, 1e5))
    first, *others = (x.scaling.design(x.data.X) for x in problems)
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-5)


def test_what_the_user_says_of_a_coefficient_keeps_its_meaning():
    rng, frame, eta = table(0)
    X, y = with_product(frame), eta + rng.normal(size=200)
    assert not posed(X, y, tau=0.1).scaling.shears
    assert not posed(X, y, standardize=False).scaling.shears
    held = jbridge.fit(X, y, unshrunk=1, unshrunk_prior=jbridge.Normal(7, 1e-3), confounded=())
    assert abs(held.draws["beta"][..., 1] - 7).max() < 0.01


def test_a_main_effects_density_is_that_of_its_draws():
    rng, frame, eta = table(0)
    posterior = jbridge.fit(with_product(frame), eta + rng.normal(size=200))
    (grid, density), draws = posterior.marginal(1), posterior.draws["beta"][..., 1]
    mean = np.trapezoid(grid * density, grid)
    assert abs(mean - draws.mean()) < 4 * draws.std() / np.sqrt(1000)
    assert np.trapezoid((grid - mean) ** 2 * density, grid) == pytest.approx(draws.var(), rel=0.2)


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_a_new_levels_line_passes_among_the_known_ones():
    rng, frame, _ = table(0)
    slopes = frame.site.map({"p": -0.1, "q": 0.0, "r": 0.1})
    frame["y"] = 5 + slopes * (frame.year - 2010) + 0.2 * rng.normal(size=200)
    posterior = jbridge.fit_formula("y ~ year * site", frame)
    new = {"year": [2000, 2010], "site": ["s", "s"]}
    lower, upper = posterior.predict_interval(new, prob=0.5, noise=False, new_levels="prior")
    assert (lower > 3).all() and (upper < 7).all()
    assert upper[0] - lower[0] > upper[1] - lower[1]
    np.testing.assert_allclose(posterior.predict(new, new_levels="prior"), 5, atol=0.5)


def test_rounding_does_not_turn_markers_into_products():
    rng = np.random.default_rng(0)
    common = rng.random((200, 2)) < [0.5, 0.97]
    markers = np.column_stack([common, common.all(axis=1)]).astype(float)
    blurred, y = markers + 1e-7 * rng.normal(size=markers.shape), rng.normal(size=200)
    assert not posed(markers, y).scaling.shears and not posed(blurred, y).scaling.shears
    assert posed(blurred * 3, y).scaling.shears
