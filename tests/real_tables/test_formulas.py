"""What `(x | g)`, `s(x)` and `differences` make of a table, with no sampler."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jbridge
from jbridge.priors import Bridge, Horseshoe, RandomEffects
from tests.defaults.common import posed

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": RNG.normal(5, 2, 72), "z": RNG.normal(size=72), "y": RNG.normal(size=72)}
)
FRAME = FRAME.assign(g=np.arange(72) % 6, h=np.arange(72) // 18, arm=np.resize(list("aabbb"), 72))


def spreads(right, frame=FRAME, **options):
    parameters = posed(f"y ~ {right}", frame, **options).parameters
    return [x for each in parameters if each.shape for x in each.element_names()]


def design(right, frame=FRAME):
    problem = posed(f"y ~ {right}", frame)
    return problem.scaling.design(problem.data.X)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("(1 | g)", ["sd_g[intercept]"]),
        ("x + (x | g)", ["sd_g[intercept]", "sd_g[x]", "correlation_g[intercept, x]"]),
        ("x + (1 + x || g)", ["sd_g[intercept]", "sd_g[x]"]),
        ("x + (1|g) + (0 + x|g)", ["sd_g[intercept]", "sd_g[x]"]),
        ("g + (x - 1 | h)", ["sd_h[x]"]),
        ("(1 | g) + (1 | h)", ["sd_g[intercept]", "sd_h[intercept]"]),
        ("(1 | h/g)", ["sd_h[intercept]", "sd_h_g[intercept]"]),
        ("(arm || factor(g))", ["sd_factor_g[intercept]", "sd_factor_g[arm[b]]"]),
        ("I((x > 5) | (z > 0)) + (0 + log(abs(x)) | g)", ["sd_g[log(abs(x))]"]),
    ],
)
def test_the_spreads_that_a_bar_has(right, expected):
    assert spreads(right) == expected


def test_a_slopes_columns_are_the_groups_indicators_times_it():
    data, levels = posed("y ~ (x | g)", FRAME).data, np.eye(6)[FRAME.g]
    np.testing.assert_array_equal(data.X, np.c_[levels, levels * FRAME[["x"]].to_numpy()])
    assert data.encoding.names[5:7] == ("g[5]", "x:g[0]")


@pytest.mark.parametrize("kind", [float, str, "category", "Int64", "int8"])
def test_the_grouping_column_is_a_factor_whatever_its_dtype(kind):
    np.testing.assert_array_equal(design("(x | g)", FRAME.astype({"g": kind})), design("(x | g)"))


def test_a_correlated_slopes_origin_and_units_change_no_model():
    moved = FRAME.assign(x=2000 + 12 * FRAME.x)
    np.testing.assert_allclose(design("x + (x | g)", moved), design("x + (x | g)"), atol=1e-9)


def test_a_dot_leaves_out_groups_and_smooths():
    encoding = posed("y ~ . + s(x, k=4) + (1 | g)", FRAME.drop(columns=["h", "arm"])).data.encoding
    assert encoding.sources == ("z", *(f"s(x, k=4)[{i}]" for i in range(4)), "g")


def test_thousands_of_groups_stay_sparse():
    rows = np.arange(30_000)
    frame = {"g": rows % 3000, "x": rows % 7 - 2.5, "y": np.sin(rows)}
    problem = posed("y ~ x + (x | g)", frame)
    assert problem.scaling.design(problem.data.X).matrix.nnz == 3 * len(rows)


def test_the_users_prior_is_for_the_rest_and_may_replace_a_terms():
    prior = posed("y ~ z + s(x) + (1 | g)", FRAME, prior=Horseshoe()).priors["prior"]
    assert [type(x) for _, x in prior.values()] == [Horseshoe, RandomEffects, Bridge]
    assert posed("y ~ z + s(x) + (1 | g)", FRAME, prior=prior).priors["prior"] == prior
    own = {"steps": ("s(x)", Bridge(differences=1))}
    assert posed("y ~ s(x)", FRAME, prior=own).priors["prior"]["steps"][1].differences == 1


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x | g", "A bar goes in brackets"),
        ("z:(x | g)", "A bar goes in brackets"),
        ("(0 | g)", "must name effects"),
        ("(x | 1)", "must name effects"),
        ("(1 | g) + (x | g)", "has g twice"),
        ("arm + (1 | arm)", "has arm twice"),
        ("(x * arm | g)", "must be of numbers"),
        ("(1 | I(0 * x))", "two groups or more"),
        ("(1 | nobody)", "'nobody'"),
        ("s(x):arm", "a term by itself"),
        ("s(arm)", "needs numbers"),
        ("s(x, z)", r"must be s\(x\)"),
        ("s(x, k=2)", "knots"),
        ("s(h > 1)", "three distinct values"),
    ],
)
def test_a_bad_term_is_named(right, message):
    with pytest.raises(ValueError, match=message):
        posed(f"y ~ {right}", FRAME)


def test_a_straight_line_has_no_bends_however_the_knots_lie():
    problem = posed("y ~ s(exp(x))", FRAME)
    (knots,), block = problem.data.origin.formula.smooths.values(), problem.coupled[0][0]
    np.testing.assert_allclose(problem.data.X @ knots, np.exp(FRAME.x))
    np.testing.assert_allclose(block.prior.magnitudes(np.array(knots)), 0, atol=1e-7)


def test_fused_columns_share_a_scale_and_none_is_left_out():
    X = np.c_[FRAME.x, np.ones(72), 100 * FRAME.z]
    scaling = posed(X, FRAME.y, prior=Bridge(differences=1)).scaling
    assert scaling.kept.all() and np.ptp(scaling.x_scale) == 0
    problem = posed(FRAME[["g"]].astype("category"), FRAME.y, prior=Bridge(differences=1))
    assert len(problem.coefficient_names) == 6 and problem.prior.level == 0.001


def test_a_matrix_may_be_dense_or_sparse_and_means_what_its_order_does():
    matrix, beta = np.diff(np.eye(5), 2, axis=0), RNG.normal(size=5)
    for each in (2, matrix, scipy.sparse.csr_array(matrix), matrix.tolist()):
        model = jbridge.model(
            np.eye(5), beta, prior=Bridge(1, tau=2.0, differences=each), sigma2=1.0
        )
        exact = -abs(matrix @ beta).sum() / 2 - 3 * np.log(4)
        assert model.log_prior({"beta": beta}) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: Bridge(differences=0), "differences"),
        (lambda: Bridge(differences=4), "under 4 columns"),
        (lambda: Bridge(differences=np.ones((2, 3))), "a column for each"),
        (lambda: Bridge(differences=1, inclusion=0.5), "does not go with inclusion"),
        (lambda: Bridge(0.05, differences=1), "at least 0.1"),
        (lambda: Bridge(jbridge.Beta(1, 1), differences=np.r_[np.eye(4), np.eye(4)]), "sums of"),
        (lambda: Bridge(differences=1), "improper"),
        (lambda: RandomEffects(3), "multiple"),
    ],
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises(ValueError, match=message):
        jbridge.model(np.eye(4)[FRAME.h], FRAME.y, prior=prior(), intercept=True)


def test_effects_in_the_wrong_order_are_refused():
    Z = (np.eye(6)[FRAME.g][:, :, None] * np.c_[np.ones(72), FRAME.x][:, None]).reshape(72, -1)
    with pytest.raises(ValueError, match="2 levels of one RandomEffects"):
        jbridge.model(Z, FRAME.y, prior=RandomEffects(2))


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x + I(x**2)", {}, "one term of one column"),
        ("x * z", {}, "one term of one column"),
        ("s(x)", {}, "one term of one column"),
        ("z + (x | g)", {}, "one term of one column"),
        ("z + empty", {}, "no value at all in 'empty'"),
    ],
)
def test_what_cannot_be_imputed_is_named(right, options, message):
    frame = FRAME.assign(x=FRAME.x.where(FRAME.g > 0), empty=np.nan)
    with pytest.raises(ValueError, match=message):
        posed(f"y ~ {right}", frame, missing="impute", **options)


def test_imputing_refuses_repeated_rows_and_drops_those_with_no_y():
    frame = FRAME.assign(x=FRAME.x.where(FRAME.g > 0), y=FRAME.y.where(FRAME.index > 1))
    with pytest.warns(UserWarning, match="Dropped 2 of 72"):
        data = posed(frame[["x", "z", "y"]], "y", missing="impute").data
    assert data.gaps.sum(axis=0).tolist() == [11, 0]
    with pytest.raises(ValueError, match="0 or 1"):
        jbridge.model(frame[["x", "z"]], FRAME.y, missing="impute", weights=2)
    with pytest.raises(ValueError, match="needs all of X"):
        model = jbridge.model(frame[["x", "z"]], FRAME.y, missing="impute")
        jbridge.logdensity(model, {"beta": np.zeros(2), "nu": 1.0, "sigma2": 1.0})


def test_too_few_exact_rows_get_a_proper_prior_on_the_noise():
    X, side = FRAME[["x", "z"]], 1 * (FRAME.index > 2)
    assert posed(X, FRAME.y, censored=side).priors["sigma2"].scale > 0
    assert posed(X, FRAME.y, censored=1 - side).priors["sigma2"].scale == 0
    assert (
        posed(X.assign(x=X.x.mask(side > 0)), FRAME.y, missing="impute").priors["sigma2"].scale > 0
    )
    with pytest.raises(ValueError, match="Jeffreys"):
        jbridge.model(X, FRAME.y, censored=side, intercept=True)
    with pytest.raises(ValueError, match="same side"):
        jbridge.model(X, FRAME.y, censored=1, intercept=True, sigma2=1.0)
    with pytest.raises(ValueError, match="upper limit"):
        posed(X, FRAME.y, censored=2 * side)
