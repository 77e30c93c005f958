"""Cross validation where a fold's training rows lack a level, a column or a stratum."""

import functools

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import jbridge
from jbridge import Normal
from jbridge._src.fit import validation
from jbridge.priors import Bridge
from tests.monte_carlo import z_limit
from tests.reporting.common import FRAME, OUTCOMES, Y
from tests.stand_in import stand_in

FOLDS, IS_FIRST = np.arange(240) % 2, np.arange(240) == 0
HELD = FOLDS == 0  # the fold of row 0, which has every rare value
TABLE = FRAME.assign(
    y=Y,
    two=np.where(IS_FIRST, "b", "a"),
    rare=1.0 * IS_FIRST,
    first=FRAME.site.mask(IS_FIRST, "abroad"),
    last=FRAME.site.mask(IS_FIRST, "zone"),
    grade=np.where(np.isin(range(240), [0, 2]), "3+", (1 + FRAME.treated).astype(str)),
)
pytestmark = pytest.mark.filterwarnings(
    "ignore::jbridge.MixingWarning", "error:Constant columns", "ignore:In one fold"
)


@pytest.fixture
def validate(monkeypatch):
    """It returns the scores, and the fit without row 0's fold."""

    def run(formula, table=TABLE, **options):
        @functools.wraps(jbridge.fit)
        def fit(*arguments, **keywords):
            fits.append(jbridge.fit(*arguments, **keywords))
            return fits[-1]

        fits, defaults = [], {"folds": FOLDS, "num_samples": 60}
        monkeypatch.setattr(validation, "fit", fit)
        return jbridge.cross_validate(formula, table, **defaults | options), fits[0]

    return run


def densities(posterior, rows):
    """Of y, for each draw and row."""
    return np.exp(posterior.log_likelihood(rows)).reshape(-1, len(rows))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ dose + two", {}),
        ("y ~ 0 + dose + two", {}),
        ("y ~ dose * two", {}),
        ("y ~ dose + two", {"unshrunk": "two", "unshrunk_prior": Normal(0, {"two[b]": 1})}),
        ("y ~ dose + two", {"prior": {"groups": ("two", Bridge(2))}}),
        ("y ~ dose + rare", {"unshrunk": "dose"}),
        ("y ~ dose + rare", {"prior": {"own": ("rare", Bridge(1))}}),
        ("y ~ treated + rare", {"prior": {"both": (["treated", "rare"], Bridge(2))}}),
        ("y ~ dose * two", {"prior": {"a": ("two", Bridge(2)), "b": ("dose:two", Bridge(2))}}),
        ("y ~ two", {}),
    ],
    ids=str,
)
@stand_in()
def test_what_is_constant_in_a_fold_has_no_effect_there(validate, formula, options):
    scores, posterior = validate(formula, **options)
    common = TABLE[HELD].assign(two="a", rare=0.0)
    np.testing.assert_allclose(scores.prediction[HELD], posterior.predict(common))
    np.testing.assert_allclose(np.exp(scores.log_score[HELD]), densities(posterior, common).mean(0))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ dose + first", {"unshrunk": "first"}),
        ("y ~ 0 + dose + first", {}),
        ("y ~ age * first", {"unshrunk": ["age", "first", "age:first"]}),
        ("y ~ age * first", {"unshrunk": "age:first"}),
    ],
    ids=str,
)
@stand_in()
def test_a_level_with_no_prior_is_any_of_the_known_ones(validate, formula, options):
    scores, posterior = validate(formula, num_samples=1000, **options)
    known = TABLE.loc[[0, 0, 0]].assign(first=["east", "north", "west"])
    assert scores.prediction[0] == pytest.approx(posterior.predict(known).mean())
    each = densities(posterior, known)
    error = (each.var(axis=0).mean() / len(each)) ** 0.5  # the levels have equal shares
    assert abs(np.exp(scores.log_score[0]) - each.mean()) < z_limit(1) * error


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("formula", ["y ~ 0 + dose * two", "y ~ two", "y ~ first"])
@stand_in()
def test_every_family_predicts_it_so(validate, family, formula):
    outcome = dict(OUTCOMES[family])
    table, unshrunk = TABLE.assign(y=outcome.pop("y")), ["first"] * ("first" in formula)
    if family == "cox" and formula == "y ~ two":
        formula = "y ~ two + dose"  # the stand-in needs a parameter
    scores, posterior = validate(
        formula, table, family=family, unshrunk=unshrunk, num_samples=1000, **outcome
    )
    known = table.loc[[0, 0, 0]].assign(two="a", first=["east", "north", "west"])
    means = posterior.predict_draws(known, noise=False)
    error = means.std(axis=(0, 1)).max(axis=0) / 4000**0.5 + 1e-12
    assert (abs(scores.prediction[0] - means.mean(axis=(0, 1, 2))) < z_limit(3) * error).all()
    assert np.isfinite(scores.log_score).all()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"unshrunk": 3}, {"unshrunk": "dose"}),
        ({"unshrunk": ["last[zone]", "age"], "confounded": 4}, {"unshrunk": "age"}),
        (
            {"unshrunk": ["last", "age"], "unshrunk_prior": Normal(0, [1, 2, 3, 4])},
            {"unshrunk": ["last", "age"], "unshrunk_prior": Normal(0, [1, 2, 4])},
        ),
        ({"slab": [1, 1, 1, 2, 3]}, {"slab": [1, 1, 2, 3]}),
        (
            {"prior": {"a": (slice(3, 4), Bridge(1)), "b": ("last[zone]", Bridge(2))}},
            {"prior": {"a": ([2], Bridge(1))}},
        ),
        (
            {"prior": Bridge(relative_scale={3: 2.0, 2: 5.0})},
            {"prior": Bridge(relative_scale={2: 2.0})},
        ),
    ],
)
@stand_in()
def test_options_mean_the_whole_tables_columns(validate, options, expected):
    formula = "y ~ last + dose + age"
    posterior = validate(formula, **options)[1]
    by_hand = jbridge.fit_formula(formula, TABLE[~HELD], num_samples=60, **expected)
    assert posterior.draws.keys() == by_hand.draws.keys()
    np.testing.assert_allclose(posterior.draws["beta"], by_hand.draws["beta"], atol=1e-4)


@stand_in()
def test_labels_stay_labels_when_only_numbers_are_left(validate):
    assert validate("y ~ dose + grade", unshrunk="grade")[1].names == ("dose", "grade[2]")


@stand_in()
def test_a_frames_own_column_may_be_y():
    table, options = TABLE[["dose", "two", "y"]], {"folds": FOLDS, "num_samples": 60}
    named, given = (jbridge.cross_validate(table, y, **options) for y in ("y", table.y))
    np.testing.assert_array_equal(named.log_score, given.log_score)


@stand_in()
def test_a_flat_column_that_a_fold_cannot_tell_from_another_is_left_out(validate):
    table = TABLE.assign(twin=TABLE.treated + TABLE.rare)
    with pytest.warns(
        UserWarning, match="In one fold, the other unshrunk columns determine 'twin'"
    ):
        scores = validate("y ~ treated + twin", table, unshrunk=[0, 1])[0]
    expected = validate("y ~ treated", unshrunk=0)[0]
    np.testing.assert_allclose(scores.log_score[HELD], expected.log_score[HELD], atol=1e-4)


@stand_in()
def test_a_stratum_that_is_held_out_is_scored_among_its_own_rows(validate):
    table = TABLE.assign(**OUTCOMES["cox"])
    options = {"family": "cox", "event": "event", "strata": "site", "groups": "site", "folds": 3}
    scores, posterior = validate("y ~ dose + treated", table, **options)
    rows = table[scores.fold == 0]
    eta = posterior.draws["beta"].reshape(-1, 2) @ rows[["dose", "treated"]].to_numpy().T
    is_at_risk = rows.y.to_numpy()[:, None] <= rows.y.to_numpy()
    terms = rows.event.to_numpy() * (eta - special.logsumexp(eta[:, None], 2, is_at_risk))
    expected = np.log(np.exp(terms).mean(axis=0))
    np.testing.assert_allclose(scores.log_score[scores.fold == 0], expected, atol=1e-9)
    np.testing.assert_allclose(
        posterior.log_likelihood(rows).reshape(terms.shape), terms, atol=1e-9
    )


@pytest.mark.parametrize(
    ("formula", "left"), [("y ~ dose + two", "y ~ dose"), ("y ~ two", "y ~ 1")]
)
def test_the_scores_are_those_of_least_squares_with_the_sampler(validate, formula, left):
    scores, posterior = validate(formula, unshrunk=["dose"] * ("dose" in left), num_samples=1000)
    ols = smf.ols(left, TABLE[~HELD]).fit()
    new = ols.get_prediction(TABLE[HELD])
    exact = stats.t(ols.df_resid, new.predicted, new.se_obs).pdf(Y[HELD])
    # A quarter or more of the draws are effective.
    error = densities(posterior, TABLE[HELD].assign(two="a")).std(axis=0) / 1000**0.5
    assert (abs(np.exp(scores.log_score[HELD]) - exact) < z_limit(120) * error).all()


def test_a_cox_fold_with_no_column_picks_at_random_with_the_sampler(validate):
    table = TABLE.assign(**OUTCOMES["cox"])
    scores = validate("y ~ two", table, family="cox", event="event")[0]
    at_risk = (table.y.to_numpy()[:, None] <= table.y.to_numpy()).sum(axis=1)
    np.testing.assert_allclose(scores.log_score[HELD], -(table.event * np.log(at_risk))[HELD])
