"""`jbridge.cross_validate`."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.scipy.stats import norm
from scipy import stats

import jbridge
from tests.reporting.common import FRAME, OUTCOMES, Y
from tests.stand_in import stand_in

FOLDS = np.arange(240) % 7 % 3  # of unequal sizes
pytestmark = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")


def test_it_is_fitting_each_training_set_by_hand():
    weights = 1 + FRAME.treated.to_numpy()
    scores = jbridge.cross_validate(FRAME, Y, folds=FOLDS, weights=weights)
    held = FOLDS == 0
    posterior = jbridge.fit(FRAME[~held], Y[~held], weights=weights[~held], seed=1)
    means = posterior.predict_draws(FRAME[held], noise=False).reshape(4000, -1)
    densities = stats.norm(means, posterior.draws["sigma2"].reshape(-1, 1) ** 0.5).pdf(Y[held])
    for ours, draws in [
        (scores.prediction, means),
        (np.exp(scores.log_score / weights), densities),
    ]:
        errors = (2 / 1000) ** 0.5 * draws.std(
            axis=0
        )  # two runs, each of over 1,000 effective draws
        assert (abs(ours[held] - draws.mean(axis=0)) < 4.5 * errors).all()
    np.testing.assert_array_equal(scores.fold, FOLDS)


def test_held_out_rows_change_nothing_about_their_folds_fit():
    table, formula = FRAME.assign(y=Y), "y ~ scale(dose) + age + treated + site"
    changed = table.assign(y=np.where(FOLDS == 0, 100 * Y, Y))
    changed.loc[0, "dose"] = 1e3
    first, second = (jbridge.cross_validate(formula, x, folds=FOLDS) for x in (table, changed))
    np.testing.assert_allclose(first.prediction[FOLDS == 0][1:], second.prediction[FOLDS == 0][1:])
    with pytest.raises(ValueError, match="different y"):
        first.compare(second)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_unequal_folds_compile_once(form, compilations):
    X = form(FRAME[["dose", "age", "treated"]].to_numpy(float)[:239])
    y, options = OUTCOMES["poisson"]["y"][:239], {"num_samples": 50, "num_warmup": 50}
    jbridge.cross_validate(X, y, "poisson", folds=FOLDS[:239], **options)
    assert sum("_advance" in str(each) for each in compilations) == 1


@pytest.mark.parametrize("family", OUTCOMES)
@stand_in()
def test_it_prefers_the_right_columns_in_every_family(family):
    shuffled = FRAME.sample(frac=1, random_state=0).reset_index(drop=True)
    # The shared grades are too noisy for 240 rows to tell the two apart, so these are cut from Y.
    is_graded = family in ("ordinal", "multinomial")
    outcome = {"y": np.digitize(Y, [-0.7, 0.7])} if is_graded else OUTCOMES[family]
    right, wrong = (
        jbridge.cross_validate(x, family=family, folds=3, num_samples=200, **outcome)
        for x in (FRAME, shuffled)
    )
    difference, error = right.compare(wrong)
    assert difference == pytest.approx(right.total - wrong.total) and difference > 2 * error > 0
    strata = outcome.get("event", outcome["y"])
    for stratum in np.unique(strata) if family not in ("gaussian", "poisson") else ():
        assert np.ptp(np.bincount(right.fold[strata == stratum])) <= 1
    if family == "logistic":
        chances = np.where(strata == "sick", right.prediction, 1 - right.prediction)
        np.testing.assert_allclose(right.log_score, np.log(chances))


def test_groups_are_held_out_whole_with_effects_from_the_prior():
    table = FRAME.assign(y=Y, clinic=np.arange(240) // 20)
    scores = jbridge.cross_validate("y ~ dose + C(clinic)", table, folds=3, groups="clinic")
    folds = scores.fold.reshape(12, 20)
    assert not np.ptp(folds, axis=1).any() and np.bincount(folds[:, 0]).tolist() == [4, 4, 4]
    totals = scores.log_score.reshape(12, 20).sum(axis=1)
    assert scores.standard_error == pytest.approx(12 * stats.sem(totals))
    assert scores.total > stats.norm(Y.mean(), Y.std()).logpdf(Y).sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 4, "groups": FRAME.site}, "only 3 groups"),
        ({"folds": np.zeros(240)}, "same label"),
        ({"folds": FOLDS, "groups": FRAME.site}, "different folds"),
        ({"folds": "fold"}, "names a column"),
        ({"y": np.arange(240) == 0, "family": "logistic"}, "class True are in one fold"),
    ],
)
def test_bad_folds_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jbridge.cross_validate(FRAME, **{"y": Y} | options)


class LocationAndScale(jbridge.Family):
    predictors = ("mean", "log_sd")

    def log_likelihood(self, eta, y, values):
        return norm.logpdf(y, eta[..., 0], jnp.exp(eta[..., 1]))

    def mean(self, eta, values):
        return eta[..., 0]


def test_a_family_with_two_predictors_is_scored_by_its_own_density():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(2000, 2)), rng.integers(0, 2, 2000)]
    means, sds = 1 + X[:, 0] + X[:, 2], np.exp(X[:, 1] / 2)
    y = rng.normal(means, sds)
    options = {"folds": 2, "unshrunk": 2, "num_samples": 200, "num_warmup": 200}
    scores = jbridge.cross_validate(X, y, LocationAndScale(), **options)
    # Estimating 8 numbers from 1,000 rows costs each about χ²(8) / 2000, whose tail ends by 0.016.
    losses = stats.norm(means, sds).logpdf(y) - scores.log_score
    assert abs(losses.mean()) < 0.016 + 4 * stats.sem(losses)
    assert scores.prediction.shape == y.shape


def test_a_predictor_that_is_not_in_ys_units_cannot_be_rescaled():
    class Rescaled(LocationAndScale):
        def rescaled(self, unit):
            return self

    with pytest.raises(ValueError, match="or a predictor is not, remove rescaled"):
        jbridge.cross_validate(FRAME, Y, Rescaled())
