"""`fit` behind scikit-learn's interface, which has its own rules for input and for errors."""

import dataclasses
import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jbridge._src import checks
from jbridge._src.fit.fit import fit
from jbridge._src.fit.posing import plain
from jbridge._src.matrices import as_csr
from jbridge._src.model import shorthand
from jbridge._src.tables.data import read_rows


# scikit-learn reads an estimator's parameters from the `__init__` that a dataclass generates.
@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class _Bridge(BaseEstimator):
    prior: Any = None
    alpha: Any = 0.5
    nu: Any = None
    tau: Any = None
    penalty: Any = None
    slab: float | None = None
    fit_intercept: bool = True
    intercept_prior: Any = None
    unshrunk: Any = None
    unshrunk_prior: Any = None
    standardize: bool = True
    sampler: Any = "auto"
    solver: str = "auto"
    num_chains: int = 4
    num_samples: int = 1000
    num_warmup: int = 500
    thin: int = 1
    num_workers: int | None = None
    random_state: Any = 0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, y: Any, sample_weight: Any, **rules: Any) -> tuple[Any, Any, Any]:
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, ensure_min_samples=2, **rules
        )
        if sample_weight is not None and not isinstance(sample_weight, numbers.Real):
            sample_weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
        weights = read_rows("sample_weight", sample_weight, len(y), default=1)
        checks.require("sample_weight", weights, checks.is_nonnegative, "non-negative")
        if not weights.any():
            raise ValueError("Every sample weight is zero, so there is nothing to fit.")
        return X, y, weights

    def _sample(self, X: Any, y: np.ndarray, weights: np.ndarray, **changes: Any) -> None:
        options = self.get_params(deep=False) | changes
        seed = options.pop("random_state")
        if self.prior is not None and isinstance(self.alpha, float) and self.alpha == 0.5:
            del options["alpha"]  # an estimator always carries it
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.posterior_ = fit(
            X,
            y,
            weights=weights,
            names=getattr(self, "feature_names_in_", None),
            intercept=options.pop("fit_intercept"),
            seed=seed,
            progress=False,
            **options,
        )

    def _means(self) -> tuple[np.ndarray, np.ndarray]:
        draws = self.posterior_.draws
        return draws["beta"].mean(axis=(0, 1)), draws["intercept"].mean()

    def _predict_mean(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "posterior_")
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return self.posterior_.predict(X)


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class BridgeRegressor(RegressorMixin, _Bridge):
    """Bayesian bridge regression. It predicts the posterior mean.

    The parameters are those of `jbridge.fit`, with `fit_intercept` for `intercept` and
    `random_state` for `seed`. `alpha` is the bridge's exponent, not a penalty's weight. So that
    no fold of a search fails because X fits y exactly, the noise's default prior is always the
    proper one that `fit` uses for wide data: `InverseGamma(1, 0.01 var(y))` for `sigma2`.

    Attributes:
        coef_, intercept_: Posterior means.
        posterior_: The `jbridge.Posterior`. Its rows are the distinct ones, sorted and weighted.
    """

    __module__ = "jbridge.sklearn"  # which is what a pickle then names

    family: Any = "gaussian"
    quantile: float | None = None
    power: float | None = None
    sigma2: Any = None
    scale: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        keywords = {name: getattr(self, name) for name in ("quantile", "power", "sigma2", "scale")}
        family = plain(shorthand.read_family(self.family, keywords)[0])
        if family.takes_labels(()):
            raise ValueError(f'family must be one for numbers, but "{family.name}" is for classes.')
        X, y, weights = _merge_rows(*self._read(X, y, sample_weight, y_numeric=True))
        sd = float(np.cov(y, aweights=weights, ddof=0)) ** 0.5
        family = family.with_defaults(family.default_priors(sd, may_fit_exactly=True))
        self._sample(X, y, weights, family=family, **dict.fromkeys(keywords))
        self.coef_, self.intercept_ = self._means()
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._predict_mean(X)


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class BridgeClassifier(ClassifierMixin, _Bridge):
    """Bayesian bridge logistic regression, for two classes. Probabilities are posterior means.

    The parameters are those of `jbridge.fit`, with `fit_intercept` for `intercept` and
    `random_state` for `seed`. For more classes, wrap it in `OneVsRestClassifier`.

    Attributes:
        classes_: The two labels, sorted.
        coef_, intercept_: Posterior means for the second class, of shapes (1, p) and (1,).
        posterior_: The `jbridge.Posterior`. Its rows are the distinct ones, sorted and weighted.
    """

    __module__ = "jbridge.sklearn"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = self._read(X, y, sample_weight)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported, but y has {len(classes)} classes. Wrap "
                "the estimator in OneVsRestClassifier."
            )
        X, codes, weights = _merge_rows(X, codes, weights)
        self._sample(X, classes[codes], weights, family="logistic")
        self.classes_ = classes
        self.coef_, self.intercept_ = (mean[None] for mean in self._means())
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        probability = self._predict_mean(X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> np.ndarray:
        is_second = self._predict_mean(X) > 0.5
        return self.classes_[is_second.astype(int)]


def _merge_rows(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The distinct rows that have weight, in a fixed order, each with its total weight.

    The posterior is unchanged. But scikit-learn expects a weight of 2 and a repeated row to give
    equal predictions, not just equal ones in distribution, so the sampler must see equal input.
    """
    if isinstance(X, np.ndarray):
        keys = [(row.tobytes(), value) for row, value in zip(X, y.tolist(), strict=True)]
    else:
        X = as_csr(X)
        spans = map(slice, X.indptr[:-1], X.indptr[1:])
        keys = [
            (X.indices[span].astype(np.int64).tobytes() + X.data[span].tobytes(), value)
            for span, value in zip(spans, y.tolist(), strict=True)
        ]
    groups: dict[Any, list[int]] = {}
    for row in np.flatnonzero(weights).tolist():
        groups.setdefault(keys[row], []).append(row)
    ordered = [groups[key] for key in sorted(groups)]
    first = [rows[0] for rows in ordered]
    return X[first], y[first], np.array([weights[rows].sum() for rows in ordered])
