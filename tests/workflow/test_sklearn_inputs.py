"""The estimators' offsets under cross validation, and the classifier's labels."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from sklearn.base import clone
from sklearn.metrics import accuracy_score, mean_squared_error, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jbridge
from jbridge.sklearn import BridgeClassifier, BridgeRegressor

pytestmark = [
    pytest.mark.usefixtures("no_sampler"),
    pytest.mark.filterwarnings("ignore::jbridge.MixingWarning"),
]

RNG = np.random.default_rng(0)
X, OFFSET = RNG.normal(size=(120, 2)), RNG.normal(0, 3, 120)
Y = X[:, 0] + OFFSET + RNG.normal(size=120)
FRAME = pd.DataFrame({"a": X[:, 0], "known": OFFSET, "b": X[:, 1]})
LABELS = np.where(Y > 0, "yes", "no").astype(object)
STRICT = {"cv": KFold(2), "error_score": "raise"}
each_estimator = pytest.mark.parametrize(
    ("estimator", "y", "metric"),
    [
        (BridgeRegressor(num_samples=50), Y, r2_score),
        (BridgeClassifier(num_samples=50), LABELS, accuracy_score),
    ],
    ids=["regressor", "classifier"],
)


def by_hand(estimator, y, metric):
    scores = []
    for train, test in KFold(2).split(X):
        posterior = clone(estimator).fit(X[train], y[train], offset=OFFSET[train]).posterior_
        means = posterior.predict(X[test], offset=OFFSET[test])
        scores.append(metric(y[test], np.where(means > 0.5, "yes", "no") if y is LABELS else means))
    return scores


@each_estimator
def test_routing_takes_the_offset_to_score_unasked(estimator, y, metric):
    expected, params = by_hand(estimator, y, metric), {"offset": OFFSET}
    assert min(expected) > 0.8  # X alone explains under a tenth of y
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(estimator, X, y, params=params, **STRICT)
        search = GridSearchCV(estimator, {"alpha": [0.5]}, **STRICT).fit(X, y, **params)
        weighted = clone(estimator).set_score_request(sample_weight=True)
        pipeline = make_pipeline(StandardScaler(), weighted)
        piped = pipeline.fit(X, y, **params).score(X, y, **params)
    np.testing.assert_allclose(scores, expected)
    assert search.best_score_ == pytest.approx(np.mean(expected)) and piped > 0.8


@each_estimator
@pytest.mark.parametrize("routing", [False, True])
def test_an_offset_may_be_a_column(estimator, y, metric, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        scores = cross_val_score(estimator, FRAME, y, params={"offset": "known"}, **STRICT)
    np.testing.assert_allclose(scores, by_hand(estimator, y, metric))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_then_it_reaches_any_scorer(form):
    estimator, table = BridgeRegressor(num_samples=50), form(FRAME.to_numpy())
    options = {"params": {"offset": "x1"}, "scoring": "neg_mean_squared_error"}
    scores = cross_val_score(estimator, table, Y, **options, **STRICT)
    for score, (train, test) in zip(scores, KFold(2).split(X), strict=True):
        fitted = clone(estimator).fit(form(X[train]), Y[train], offset=OFFSET[train])
        means = fitted.predict(X[test], offset=OFFSET[test])
        assert -score == pytest.approx(mean_squared_error(Y[test], means))


def test_its_coefficient_is_one():
    fitted = pickle.loads(pickle.dumps(BridgeRegressor().fit(FRAME, Y, offset="known")))
    assert fitted.posterior_.names == ("a", "b") and fitted.coef_[1] == 1
    np.testing.assert_allclose(fitted.predict(FRAME), FRAME @ fitted.coef_ + fitted.intercept_)
    np.testing.assert_allclose(fitted.predict(FRAME) - fitted.predict(FRAME, offset=0), OFFSET)
    with pytest.raises(ValueError, match="offset='years' names a column, but X has 'a'"):
        BridgeRegressor().fit(FRAME, Y, offset="years")


@pytest.mark.parametrize(("routing", "scoring"), [(False, None), (False, "r2"), (True, "r2")])
def test_no_fold_is_scored_without_its_offset(routing, scoring):
    params = {"offset": OFFSET * (np.arange(120) < 60)}  # all 0 in the first training set
    first = {"cv": [next(KFold(2).split(X))], "error_score": "raise", "scoring": scoring}
    with (
        sklearn.config_context(enable_metadata_routing=routing),
        pytest.raises(ValueError, match=r'params=\{"offset": "log_years"\}.*routing=True'),
    ):
        cross_val_score(BridgeRegressor(), X, Y, params=params, **first)


@pytest.mark.parametrize(
    ("label", "form", "message"),
    [
        ("yes ", np.array, "'yes' and 'yes ', which differ only by surrounding spaces"),
        (" yes", pd.Categorical, "' yes' and 'yes', which differ only by surrounding spaces"),
        ("Yes", list, "'Yes' and 'yes', which differ only by case"),
        ("Yes", pd.Series, "'Yes' and 'yes', which differ only by case"),
        ("", list, "missing value: row 7"),
        ("  ", pd.Categorical, "missing value: row 7"),
    ],
)
def test_one_class_typed_two_ways_is_an_error(label, form, message):
    with pytest.raises(ValueError, match=message):
        BridgeClassifier().fit(X, form(np.where(np.arange(120) == 7, label, LABELS)))


@pytest.mark.parametrize("form", [pd.Categorical, lambda y: pd.Series(y, dtype="category")])
def test_a_categorical_dtype_vouches_for_case(form):
    genotypes = np.array(["AA", "Aa", "aa"])[np.digitize(X[:, 0], [-0.5, 0.5])]
    fitted = BridgeClassifier().fit(X, form(genotypes))
    assert fitted.classes_.tolist() == ["AA", "Aa", "aa"] and fitted.score(X, genotypes) > 0.8


def test_predictions_are_spelled_as_y_is():
    y = np.where(X[:, 0] > 0, " yes", "no ")
    fitted = BridgeClassifier().fit(X, y)
    record, chances = fitted.posterior_._record, fitted.predict_proba(X)
    data = dataclasses.replace(record.problem.data, classes=("yes", "no"))
    problem = dataclasses.replace(record.problem, data=data)
    fitted.posterior_ = jbridge.Posterior(dataclasses.replace(record, problem=problem))
    np.testing.assert_array_equal(fitted.predict_proba(X), chances)
    assert (fitted.predict(X) == y).mean() > 0.9
