"""`jbridge.cross_validate`."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders import shorthand
from jbridge._src.core.family import Family
from jbridge._src.errors import checks
from jbridge._src.fit import fold_columns
from jbridge._src.fit import folds as folding
from jbridge._src.fit.fit import fit
from jbridge._src.fit.random_effects import random_factors
from jbridge._src.fit.reading import HeldOut, read_table
from jbridge._src.posterior import description, new_rows, prediction, sandwich
from jbridge._src.posterior.new_levels import draws_for
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.tables import frames, subsets
from jbridge._src.tables.columns import Column
from jbridge._src.tables.data import Data
from jbridge._src.tables.encoding import Encoding
from jbridge._src.tables.formulas.expressions import callers_names
from jbridge._src.tables.origin import FormulaCall, Origin
from jbridge._src.tables.scaling import column_moments

_FAMILY_KEYWORDS = {"quantile", "power", "trials", "precision", "sigma2", "scale"}
_READING = ("weights", "offset", "missing", "positive", "weighting", "intercept")
_BLOCK_ROWS = 1000


class Comparison(NamedTuple):
    """How much higher one total log score is than another, and the standard error of that."""

    difference: float
    standard_error: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """The result of `jbridge.cross_validate`. Each array has a value for each row of the data.

    Attributes:
        log_score: The log of its held-out predictive density or probability, times its weight. For
            a Cox model, that of its term of the partial likelihood, among all the rows at risk.
        prediction: What `predict` gave for it while it was held out.
        fold: The number of its fold. A row that does not count has −1, a score of 0, and NaN.
    """

    __module__ = "jbridge"

    log_score: np.ndarray
    prediction: np.ndarray
    fold: np.ndarray
    _groups: np.ndarray
    _outcome: np.ndarray
    _modelled: str = ""

    def __repr__(self) -> str:
        return (
            f"<CrossValidation: log score {self.total:.1f} ± {self.standard_error:.1f}, over "
            f"{(self.fold >= 0).sum():,} rows in {self.fold.max() + 1} folds"
            f"{f', predicting class {self._modelled}' * bool(self._modelled)}>"
        )

    @property
    def total(self) -> float:
        """The sum of `log_score`. Higher is better."""
        return float(self.log_score.sum())

    @property
    def standard_error(self) -> float:
        """Of `total`, from the spread between rows, or between groups if there were any."""
        return self._error_of(self.log_score)

    def compare(self, other: "CrossValidation") -> Comparison:
        """This `total` less the other's. Rows are paired, so its error is far less than theirs."""
        if not isinstance(other, CrossValidation):
            raise TypeError(f"other must come from cross_validate, but is {other!r}.")
        if not np.array_equal(self._outcome, other._outcome):
            raise ValueError("The two scored different y, weights or rows, and cannot be compared.")
        if not (
            np.array_equal(self.fold, other.fold) and np.array_equal(self._groups, other._groups)
        ):
            raise ValueError("The two have different folds. Give both the same folds and seed.")
        gains = self.log_score - other.log_score
        return Comparison(float(gains.sum()), self._error_of(gains))

    def _error_of(self, scores: np.ndarray) -> float:
        used = self.fold >= 0
        totals = np.bincount(np.unique(self._groups[used], return_inverse=True)[1], scores[used])
        return float(totals.std(ddof=1) * np.sqrt(len(totals)))


def cross_validate(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    folds: Any = 5,
    groups: Any = None,
    seed: int = 0,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit without each fold in turn, and score its rows.

    Scaling, default priors and a formula's transforms come from the training rows alone, and a
    level that they lack is treated as by `new_levels="prior"`; or if its factor has no prior to
    draw from, as one of the known levels at random. All folds share one compilation, unless one
    lacks a level or has a constant column.

    Args:
        X, y, family: As in `fit`. Or a formula and a frame, as in `fit_formula`.
        folds: How many, or a label for each row. Classes, and a Cox model's events, are spread
            evenly over random folds.
        groups: A label for each row. Those with one label are held out together.
        seed: For the folds and the chains.
        context: As in `fit_formula`.
        **options: Those of `fit`. `folds` and `groups` too may name a column, which is then no
            predictor unless a formula names it.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 4))
        >>> y = 3 * X[:, 0] + rng.normal(size=200)
        >>> right, wrong = (jbridge.cross_validate(each, y) for each in (X, X[::-1]))
        >>> difference, error = right.compare(wrong)
        >>> difference > 5 * error
        True
    """
    if isinstance(X, str):
        X, y = y, FormulaCall(X, callers_names() if context is None else context)
    table = frames.open_table(X, options.get("names"))
    table.require_aligned({"folds": folds, "groups": groups})
    reserved = tuple(x for x in (folds, groups) if isinstance(x, str))
    named = inspect.signature(fit).parameters.keys() - _FAMILY_KEYWORDS
    read, per_row = shorthand.read_family(family, {x: options[x] for x in options.keys() - named})
    reading = {name: options[name] for name in _READING if name in options}
    prior = shorthand.read_prior(options.get("prior"))
    reading["is_random"] = random_factors(prior, options.get("unshrunk"))
    data = read_table(table, y, read, per_row, HeldOut(None, reserved), **reading)
    splits = Origin().new_inputs(table, {"folds": folds, "groups": groups})
    fold, units = folding.assign(data, **splits, seed=checks.require_count("seed", seed, 0))
    _require_classes(data, fold)

    training = _with_known_factors(table, data.encoding)
    present = subsets.present(data)
    has_constants = column_moments(present.X, present.emphasis, data.x_epsilon)[2].any()
    scores, predictions = np.zeros(len(fold)), None
    most_rows = int((fold >= 0).sum() - np.bincount(fold[fold >= 0]).min())
    for number in range(fold.max() + 1):
        is_held = fold == number
        with warnings.catch_warnings():
            # The whole table has been warned of already.
            warnings.filterwarnings("ignore", "Classes of y|.*like an identifier")
            if not has_constants:  # then it is the fold's doing, and the user cannot mend it
                warnings.filterwarnings("ignore", "Constant columns")
            try:
                held_out = HeldOut(is_held, reserved, most_rows)
                seen = read_table(training, y, read, per_row, held_out, **reading)
                own = fold_columns.for_fold(options, data.encoding, seen.encoding)
                held_out = held_out._replace(data=seen)
                posterior = fit(X, y, family, seed=seed, _held_out=held_out, **own)
            except ValueError as error:
                error.add_note(f"This was with fold {number} held out.")
                raise
        given = None if isinstance(y, FormulaCall) else y
        weights = data.weights * (fold >= 0 if capabilities.compares_rows(read) else is_held)
        rows = new_rows.observed(
            posterior._problem, table, given, weights, options.get("offset"), per_row, "prior"
        )
        scores[is_held], means = _assess(posterior, rows, is_held)
        if predictions is None:
            predictions = np.full((len(fold), *means.shape[1:]), np.nan)
        predictions[is_held] = means
    assert predictions is not None
    outcome = np.where(fold >= 0, [data.y, data.weights], 0)
    modelled = description.modelled_class(posterior._problem)
    return CrossValidation(scores, predictions, fold, units, outcome, modelled)


def _with_known_factors(table: frames.Table, encoding: Encoding) -> frames.Table:
    """So that a fold's labels are not taken for numbers or identifiers, as "1", "2" would be."""

    @functools.cache
    def column(key: Any) -> Column:
        own = table.column(key)
        is_text_factor = key in factors and own.categories is None
        return dataclasses.replace(own, categories=[]) if is_text_factor else own

    factors = {table.key(name) for name in encoding.levels if table.has(name)}
    return dataclasses.replace(table, column=column)


def _assess(posterior: Posterior, data: Data, is_held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import logsumexp

    record, problem = posterior._record, posterior._problem
    draws = draws_for(sandwich.for_scoring(record), data.rows)
    held, family = data.take(np.flatnonzero(is_held)), problem.family
    if capabilities.compares_rows(family):
        blocks = [prediction.log_likelihood(problem, draws, data)[..., is_held]]
    else:
        starts = range(0, len(held.y), _BLOCK_ROWS)
        parts = (held.take(np.arange(len(held.y))[i : i + _BLOCK_ROWS]) for i in starts)
        blocks = (prediction.log_likelihood(problem, draws, part) for part in parts)  # type: ignore[assignment]
    # A weight of 2 is two rows, each predicted by itself.
    scores, count = np.empty(0), draws["beta"].shape[0] * draws["beta"].shape[1]
    for block in blocks:
        weights = held.weights[len(scores) :][: block.shape[-1]]
        scores = np.append(scores, weights * (logsumexp(block / weights, (0, 1)) - np.log(count)))
    return scores, prediction.posterior_mean(record, held.rows)


def _require_classes(data: Data, fold: np.ndarray) -> None:
    for code, label in enumerate(data.classes or ()):
        if len(set(fold[(data.y == code) & (fold >= 0)])) < 2:
            raise ValueError(
                f"All the rows of class {label!r} are in one fold, so the others cannot "
                "predict them. Merge or drop that class, or use other folds."
            )
