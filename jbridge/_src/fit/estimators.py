"""`fit` behind scikit-learn's interface, which has its own rules for input and for errors."""

import dataclasses
import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_array, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jbridge._src import capabilities
from jbridge._src.builders import shorthand
from jbridge._src.errors import alignment, checks
from jbridge._src.errors.messages import listed
from jbridge._src.fit.fit import fit
from jbridge._src.model.propriety import warn_unless_counts
from jbridge._src.posterior.posterior import carries_draws
from jbridge._src.tables import frames
from jbridge._src.tables.columns import Column
from jbridge._src.tables.data import read_rows
from jbridge._src.tables.labels import as_label, lookalikes, tidy
from jbridge._src.xla import processes

_DTYPES = [np.float64, np.float32, np.float16]  # kept, so that their rounding is known
_WANTS_OFFSET = {"offset": True}
_NO_OFFSET = (
    "The estimator was fitted with an offset, so pass offset= (0 for none). In cross_val_score or "
    "a search, make it a column of X that no earlier step scales, and pass its name, as in "
    'params={"offset": "log_years"}, or "x0" for the first column of an array. Or, with no '
    'scoring=, keep params={"offset": values} and first call '
    "sklearn.set_config(enable_metadata_routing=True)."
)


# scikit-learn reads an estimator's parameters from the `__init__` that a dataclass generates.
@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class _Bridge(BaseEstimator):
    prior: Any = None
    alpha: Any = None
    nu: Any = None
    tau: Any = None
    penalty: Any = None
    slab: Any = None
    fit_intercept: bool = True
    intercept_prior: Any = None
    unshrunk: Any = None
    unshrunk_prior: Any = None
    confounded: Any = None
    standardize: bool = True
    sampler: Any = "auto"
    solver: str = "auto"
    num_chains: int = 4
    num_samples: int | None = None
    num_warmup: int | None = None
    thin: int | None = None
    num_workers: int | None = None
    random_state: Any = 0

    # An offset is part of the model, so routing sends it to every method unasked.
    __metadata_request__fit = __metadata_request__score = _WANTS_OFFSET
    __metadata_request__predict = _WANTS_OFFSET

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, y: Any, sample_weight: Any, **rules: Any) -> tuple[Any, Any, Any]:
        processes.require_unforked()
        labels = list(getattr(X, "columns", ()))
        alignment.warn_of_numbered_columns(X, self.unshrunk)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=_DTYPES, ensure_min_samples=2, **rules
        )
        # scikit-learn keeps and checks only labels that are text.
        self._labels = [] if hasattr(self, "feature_names_in_") else labels
        if sample_weight is not None and not isinstance(sample_weight, numbers.Real):
            sample_weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
        weights = read_rows("sample_weight", sample_weight, len(y), default=1)
        checks.require("sample_weight", weights, checks.is_nonnegative, "non-negative")
        if not weights.any():
            raise ValueError("Every sample weight is zero, so there is nothing to fit.")
        return X, y, weights

    def _sample(self, X: Any, y: Any, weights: np.ndarray, offset: Any, **changes: Any) -> None:
        options, names = self.get_params(deep=False) | changes, self._names()
        # Even zeros count, since the rows that are held out may have other values.
        self._needs_offset = offset is not None and bool(np.ndim(offset) or offset != 0)
        self._offset_column = self._place(offset) if isinstance(offset, str) else None
        if self._offset_column is not None:
            del names[self._offset_column]
        is_named = hasattr(self, "feature_names_in_") or self._offset_column is not None
        X, offset = self._split(X, offset)
        seed = options.pop("random_state")
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.posterior_ = fit(
            X,
            y,
            weights=weights,
            weighting="counts",
            offset=offset,
            names=names if is_named else None,
            intercept=options.pop("fit_intercept"),
            seed=seed,
            progress=False,
            _is_estimator=True,
            **options,
        )
        warn_unless_counts(weights)

    def _means(self) -> tuple[np.ndarray, np.ndarray]:
        draws = self.posterior_.draws
        beta, intercept = (draws[name].mean(axis=(0, 1)) for name in ("beta", "intercept"))
        if self._offset_column is not None:
            beta = np.insert(beta, self._offset_column, 1, axis=0)
        return beta, intercept

    def _names(self) -> list[str]:
        numbered = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _place(self, name: str) -> int:
        if name not in (names := self._names()):
            raise ValueError(f"offset={name!r} names a column, but X has {listed(names)}.")
        return names.index(name)

    def _split(self, X: Any, offset: Any) -> tuple[Any, Any]:
        """The predictors, and the offset: the one given, or else from the column that `fit` had."""
        own = getattr(self, "_offset_column", None)  # an old pickle has neither attribute
        if offset is None and own is None:
            if getattr(self, "_needs_offset", False):
                raise ValueError(_NO_OFFSET)
        elif offset is None or isinstance(offset, str):
            column = X[:, [own if offset is None else self._place(offset)]]
            offset = (column if isinstance(column, np.ndarray) else column.toarray())[:, 0]
        X = X if own is None else X[:, np.delete(np.arange(X.shape[1]), own)]
        return X, offset.to_numpy() if hasattr(offset, "iloc") else offset

    def _predict_mean(self, X: Any, offset: Any = None) -> np.ndarray:
        check_is_fitted(self, "posterior_")
        _check_pairing(X=X, offset=offset)
        fitted, given = getattr(self, "_labels", []), list(getattr(X, "columns", ()))
        if fitted != given and len(set(fitted)) == len(given) and set(fitted) == set(given):
            X = X[fitted]
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        X, offset = self._split(X, offset)
        return self.posterior_.predict(X, offset=offset)


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class BridgeRegressor(RegressorMixin, _Bridge):
    """Bayesian bridge regression. It predicts the posterior mean.

    The parameters are those of `jbridge.fit`, with `fit_intercept` for `intercept` and
    `random_state` for `seed`. `alpha` is the bridge's exponent, not a penalty's weight. So that
    no fold of a search fails because X fits y exactly, the noise's default prior is
    `InverseGamma(1, 0.01 var(y))` for `sigma2`, except under `R2`, where it is as in `fit`.

    Attributes:
        coef_, intercept_: Posterior means.
        posterior_: The `jbridge.Posterior`.
    """

    __module__ = "jbridge.sklearn"  # which is what a pickle then names

    family: Any = "gaussian"
    quantile: float | None = None
    power: float | None = None
    sigma2: Any = None
    scale: Any = None
    df: Any = None
    concentration: Any = None
    ties: str | None = None

    @carries_draws
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        precision: Any = None,
        offset: Any = None,
        event: Any = None,
        entry: Any = None,
        strata: Any = None,
    ) -> Self:
        """`sample_weight` are counts. The rest are as in `jbridge.fit`.

        `offset` may name a column of X, whose `coef_` is then 1. New rows supply it there too.
        """
        names = ("quantile", "power", "sigma2", "scale", "df", "concentration", "ties")
        family = shorthand.read_family(self.family, {x: getattr(self, x) for x in names})[0]
        if capabilities.takes_labels(family, ()):
            raise ValueError(
                f'family must be one for numbers, but "{family.name}" is for classes. Use '
                "BridgeClassifier."
            )
        rows = {
            "precision": precision,
            "offset": offset,
            "event": event,
            "entry": entry,
            "strata": strata,
        }
        _check_pairing(X=X, y=y, sample_weight=sample_weight, **rows)
        rows = {name: x.to_numpy() if hasattr(x, "iloc") else x for name, x in rows.items()}
        self._sample(*self._read(X, y, sample_weight, y_numeric=True), **rows)
        self.coef_, self.intercept_ = self._means()
        return self

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        return self._predict_mean(X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """R²."""
        _check_pairing(X=X, y=y, sample_weight=sample_weight)
        if hasattr(self, "posterior_") and capabilities.compares_rows(
            self.posterior_._problem.family
        ):
            raise ValueError(
                "R² has no meaning for a relative hazard. Score posterior_.log_likelihood(X, y, "
                "event=...) instead."
            )
        return r2_score(y, self.predict(X, offset=offset), sample_weight=sample_weight)


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class BridgeClassifier(ClassifierMixin, _Bridge):
    """Bayesian bridge classification. Probabilities are posterior means.

    The parameters are those of `jbridge.fit`, with `fit_intercept` for `intercept` and
    `random_state` for `seed`. By default `family` is "logistic" for two classes and "multinomial"
    for more. It may also be "probit" or "ordinal".

    Attributes:
        classes_: The labels, sorted.
        coef_, intercept_: Posterior means, of shapes (1, p) and (1,). For the multinomial family
            they have a row for each class.
        posterior_: The `jbridge.Posterior`.
    """

    __module__ = "jbridge.sklearn"

    __metadata_request__predict_proba = _WANTS_OFFSET

    family: Any = "auto"

    @carries_draws
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """`sample_weight` are counts. `offset` is as in `BridgeRegressor.fit`."""
        _check_pairing(X=X, y=y, sample_weight=sample_weight, offset=offset)
        X, labels, weights = self._read(X, y, sample_weight)
        check_classification_targets(labels)
        classes, family = np.unique(labels), self.family
        _check_labels(labels, frames.read_column("y", y, len(labels)).is_declared)
        if isinstance(family, str) and family == "auto":
            family = "multinomial" if len(np.unique(labels[weights > 0])) > 2 else "logistic"
        family = shorthand.read_family(family, {})[0]
        if not capabilities.takes_labels(family, ()):
            raise ValueError(f'family="{family.name}" is for numbers. Use BridgeRegressor.')
        if capabilities.class_kind(family) != "ordered":  # whose order is y's own
            y = Column("y", labels, list(map(as_label, classes)), is_declared=True, is_ordered=True)
        self._sample(X, y, weights, offset, family=family)
        self.classes_, (beta, intercept) = classes, self._means()
        self.coef_, self.intercept_ = beta[None], intercept[None]
        if capabilities.predictor_shape(family):
            self.coef_, self.intercept_ = (
                self._by_class(beta, 0).T,
                self._by_class(intercept, -np.inf),
            )
        return self

    def predict_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        chances = self._predict_mean(X, offset)
        return self._by_class(chances if chances.ndim > 1 else np.c_[1 - chances, chances], 0)

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        likeliest = self.predict_proba(X, offset=offset).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Accuracy."""
        _check_pairing(X=X, y=y, sample_weight=sample_weight)
        return accuracy_score(y, self.predict(X, offset=offset), sample_weight=sample_weight)

    def _by_class(self, values: np.ndarray, if_unweighted: float) -> np.ndarray:
        """With a last axis for `classes_`, in place of one for the posterior's."""
        result = np.full((*values.shape[:-1], len(self.classes_)), if_unweighted, float)
        labels = list(map(tidy, self.classes_))
        result[..., [labels.index(tidy(x)) for x in self.posterior_.classes or ()]] = values
        return result


def _check_labels(labels: np.ndarray, is_declared: bool) -> None:
    """scikit-learn would make a class of each spelling, and `predict` must return y's own."""
    seen: dict[Any, Any] = {}
    for value, row in zip(*np.unique(labels, return_index=True), strict=True):
        if (key := tidy(label := as_label(value))) is None:
            raise ValueError(f"y has a missing value: row {row} is blank. Drop or fill such rows.")
        if (other := seen.setdefault(key, label)) != label:
            raise ValueError(
                f"y has the labels {other!r} and {label!r}, which differ only by surrounding "
                "spaces or what else cannot be seen. Spell each class one way."
            )
    if not is_declared and (pair := lookalikes(seen)):
        raise ValueError(
            f"y has the labels {seen[pair[0]]!r} and {seen[pair[1]]!r}, which differ only by case, "
            "spacing or a full stop. Spell each class one way, or give y a categorical dtype."
        )


def _check_pairing(**given: Any) -> None:
    """What scikit-learn's own checks let through: masks, and indexes that disagree."""
    for name, value in given.items():
        checks.refuse_mask(name, value)
    alignment.warn_of_indexes(**given)  # not an error, since permutation tests mean it
