"""The scikit-learn estimators. Its checks fit some forty shapes, each of which compiles."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import jbridge
from jbridge._src.tables.data import read_data
from jbridge._src.tables.merging import merge_rows
from jbridge.sklearn import BridgeClassifier, BridgeRegressor
from tests.stand_in import stand_in
from tests.workflow.common import NAMES, assert_same_posterior, fitted, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def checks_of(*estimators):
    for each in estimators:
        for estimator, check in estimator_checks_generator(each):
            name = check.func.__name__.removeprefix("check_")
            yield pytest.param(estimator, check, id=f"{type(each).__name__}-{name}")


each_check = pytest.mark.parametrize(
    ("estimator", "check"), list(checks_of(BridgeRegressor(), BridgeClassifier()))
)


@each_check
@stand_in()
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@each_check
def test_the_same_checks_with_the_sampler(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("estimator", "family"), [(BridgeRegressor(), "gaussian"), (BridgeClassifier(), "logistic")]
)
def test_a_pipeline_under_cross_validation_scores_as_fit_does(estimator, family):
    X, y = simulate(family, num_rows=400)
    scoring = "neg_brier_score" if family == "logistic" else "neg_mean_squared_error"
    pipeline = make_pipeline(StandardScaler(), estimator)
    scores = cross_val_score(pipeline, X, y, cv=KFold(2), scoring=scoring, error_score="raise")
    for score, (train, test) in zip(scores, KFold(2).split(X), strict=True):
        draws = jbridge.fit(X[train], y[train], family).predict_draws(X[test], noise=False)
        residuals = y[test] - draws.mean(axis=(0, 1))
        # To first order the score is a mean over draws, of which a quarter or more are effective.
        error = (2 * draws @ residuals / len(test)).std() * np.sqrt(2 / 1000)
        assert abs(-score - np.mean(residuals**2)) < 4 * error


def test_the_regressor_samples_the_posterior_of_fit_under_a_proper_prior():
    X, y = simulate()
    frame = pd.DataFrame(X, columns=NAMES)
    regressor = pickle.loads(pickle.dumps(BridgeRegressor().fit(frame, y)))
    assert regressor.posterior_.names == tuple(NAMES)
    assert regressor.posterior_.priors["sigma2"].scale == pytest.approx(0.01 * y.var())
    assert_same_posterior(regressor.posterior_, fitted())
    np.testing.assert_allclose(regressor.predict(frame), X @ regressor.coef_ + regressor.intercept_)


@stand_in()
def test_the_classifier_keeps_its_labels_and_counts_weights_as_repeats():
    X, y = simulate("logistic")
    labels, weights = np.where(y, "well", "ill"), 1 + np.arange(200) % 3
    weighted = BridgeClassifier().fit(X, labels, sample_weight=weights)
    repeated = BridgeClassifier().fit(X.repeat(weights, axis=0)[::-1], labels.repeat(weights)[::-1])
    np.testing.assert_array_equal(weighted.predict_proba(X), repeated.predict_proba(X))
    assert weighted.coef_.shape == (1, 4) and weighted.coef_[0, 0] > 0
    assert (weighted.predict(X) == labels).mean() > 0.8


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_matrix])
def test_merging_rows_keeps_each_ones_total_weight(convert):
    rng = np.random.default_rng(0)
    table, weights = rng.integers(0, 3, (100, 3)).astype(float), rng.integers(0, 3, 100)
    data = merge_rows(read_data(convert(table[:, :2]), table[:, 2], weights=weights))
    X, y, totals = data.X, data.y, data.weights
    merged = np.column_stack([scipy.sparse.csr_array(X).toarray(), y])
    expected = np.unique(table.repeat(weights, axis=0), axis=0, return_counts=True)
    order = np.lexsort(merged.T[::-1])
    np.testing.assert_equal((merged[order], totals[order]), tuple(expected))
