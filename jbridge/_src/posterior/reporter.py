"""The methods of a `Posterior` that make a table for a report."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jbridge._src import checks
from jbridge._src.posterior import (
    counting,
    description,
    interactions,
    prediction,
    reporting,
    sandwich,
    tails,
)
from jbridge._src.posterior.predictor import Predictor
from jbridge._src.posterior.summary import Summary
from jbridge._src.runs.problem import HIDDEN, Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import read_prob


class Reporter(Predictor):
    def summary(self, prob: float = 0.9, *, max_rows: int = 30, sandwich: bool = False) -> Summary:
        """A table of means, intervals and diagnostics, under the priors, sampler and solver used.

        Args:
            prob: The probability of the central interval.
            max_rows: With more coefficients than this, only the largest are printed. Any other
                vector prints its first so many elements.
            sandwich: Whether to insist on `sandwich_draws()`. They are used in any case for
                survey weights, and for quantile regression unless `fit` was given a `scale`.
        """
        checks.require_flag("sandwich", sandwich)
        record = self._adjusted if sandwich else self._reported
        notes = description.describe(record)
        notes += description.describe_intervals(record, is_adjusted=record is not self._record)
        draws = record.by_name()
        names, count = list(draws), len(self._problem.coefficient_names)
        shown, note = _largest(names[:count], record.largest(count), max_rows)
        sums, more, marks, sum_notes = _determined(
            self._problem, record.draws["beta"], names, max_rows
        )
        others, vector_note = _first_elements(record, max_rows)
        notes += note + vector_note + sum_notes
        return Summary(draws | sums, read_prob(prob), notes, shown + more + others, _marks=marks)

    def ratios(self, prob: float = 0.9, *, max_rows: int = 30, reference: Any = None) -> Summary:
        """A table of exp(β): the odds, rate or hazard ratio for one unit of each column.

        A level's is against its factor's first. An ordinal model's is for the odds of a higher
        grade, and a multinomial's for those of each class against the `reference`, by default the
        first. The table has medians, and its `p_positive` is the probability of exceeding 1.
        """
        problem, kind = self._problem, reporting.require_ratios(self._problem)
        beta, reference = reporting.against(problem, reference, self._reported.draws["beta"])
        draws: Draws = {}
        for j, name in enumerate(problem.data.encoding.names):
            draws |= reporting.by_class(problem, name, np.exp(beta[:, :, j]), reference)
        # A multinomial's are ranked as they are shown, against the reference.
        ranks = dataclasses.replace(self._record, draws={"beta": beta}).largest(beta[0, 0].size)
        shown, note = _largest(problem.coefficient_names, ranks, max_rows, draws)
        versus = f", against class {reference!r}" * (reference is not None)
        notes = [f"{kind.capitalize()} ratios, for one unit of each column{versus}"]
        notes += description.describe_classes(problem)
        notes += description.describe_references(problem) + note
        names = problem.coefficient_names
        sums, more, marks, sum_notes = _determined(problem, beta, names, max_rows, "/", reference)
        draws |= {name: np.exp(x) for name, x in sums.items()}
        return Summary(draws, read_prob(prob), notes + sum_notes, shown + more, True, _marks=marks)

    def contrast(
        self,
        first: Any,
        second: Any = None,
        *,
        prob: float = 0.9,
        ratio: bool = False,
        reference: Any = None,
        weights: Any = None,
        offset: Any = None,
        new_levels: str = "error",
        **keywords: Any,
    ) -> Summary:
        """A table whose row "contrast" compares coefficients, or predictions.

        Args:
            first: Weights by coefficient, such as `{"site[b]": 1, "site[c]": -1}`. Or rows.
            second: Other rows. The contrast is then what `predict` gives, averaged over the first
                rows, less the same for these: a difference in means or in risks. Each row counts
                as many times as its weight times its `trials`.
            prob: The probability of the central interval.
            ratio: Whether to report a ratio instead: of the two averages, or the exponential of
                the weighted coefficients.
            reference: For a multinomial's coefficients, the class to compare with, as in `ratios`.
            weights: How many each row stands for. Like `trials`, they come by default from the
                column that `fit` named, or those in `cbind`. Or they are the fit's own, if the sets
                are its rows with the compared variables changed. 1 is for a plain average.
            offset, new_levels, **keywords: As in `predict`. Each of these inputs with a value for
                each row is for both sets, or is a tuple of two arrays, one for each set.
        """
        checks.require_flag("ratio", ratio)
        problem, lacks_mean = self._problem, False
        if second is None:
            if weights is not None:
                raise ValueError("weights are for two sets of rows, so pass second with them.")
            draws = reporting.combination(self._reported, first)
            draws, reference = reporting.against(problem, reference, draws)
            if ratio:
                reporting.require_ratios(problem)
                draws = np.exp(draws)
        else:
            inputs = counting.for_each_set(keywords | {"weights": weights, "offset": offset})
            one, other = self._averages([first, second], inputs, new_levels)
            draws, reference = one / other if ratio else one - other, None
            if not ratio and prediction.has_log_link(problem, self._draws_for()):
                lacks_mean = bool(tails.is_dominated(np.reshape([one, other], (2, -1))).any())
        named = reporting.by_class(problem, "contrast", draws, reference)
        notes = description.describe_classes(problem)
        notes += [f"Against class {reference!r}"] * (reference is not None)
        return Summary(named, read_prob(prob), notes, list(named), ratio, _lacks_mean=lacks_mean)

    def r_squared(self) -> np.ndarray:
        """Draws of the Bayesian R², of shape (chain, draw), on the rows that were fitted.

        It is the variance of the fitted means, over that plus the variance of the residuals. For
        several classes both are summed over their indicators. For a Cox model it is on the scale of
        the log hazard, with π²/6 for the residuals. On wide data, trust `cross_validate` instead.
        """
        return reporting.r_squared(self._problem, self._draws_for())

    def sandwich_draws(self) -> Draws:
        """For quantile regression or a survey, `draws` with the coefficients' spread calibrated.

        Summaries, contrasts, credible intervals, plots and `to_arviz` use them by default, unless
        a quantile fit was given a `scale`.
        """
        return {name: x for name, x in self._adjusted.draws.items() if name not in HIDDEN}

    @functools.cached_property
    def _adjusted(self) -> Record:
        return dataclasses.replace(self._record, draws=sandwich.adjust(self._record))

    @property
    def _reported(self) -> Record:
        """The run with the draws that intervals come from."""
        return self._adjusted if sandwich.is_default(self._record) else self._record

    @property
    def _calibrated(self) -> Predictor:
        return _predictor(self._reported)

    @property
    def _scored(self) -> Predictor:
        """What predicts from the draws that log scores come from."""
        return _predictor(sandwich.for_scoring(self._record))

    def _averages(
        self, tables: list[Any], inputs: list[dict[str, Any]], new_levels: str
    ) -> Iterator[np.ndarray]:
        problem, reported, sets = self._problem, self._calibrated, []
        for X, given in zip(tables, inputs, strict=True):
            keywords = {name: x for name, x in given.items() if name not in ("weights", "offset")}
            sets.append(self._rows(X, given["offset"], keywords, new_levels))
        are_fitted = counting.are_fitted(problem, tables, sets)
        for X, given, rows in zip(tables, inputs, sets, strict=True):
            counts = counting.counts(problem, X, rows, given, are_fitted)
            yield reporting.average_mean(problem, reported._draws_for(rows), rows, counts)


def _largest(
    names: Sequence[str], ranks: np.ndarray, max_rows: int, among: Draws | None = None
) -> tuple[list[str], list[str]]:
    places = [j for j in ranks if among is None or names[j] in among]
    if len(places) <= checks.require_count("max_rows", max_rows, 1):
        return [names[j] for j in sorted(places)], []
    note = (
        f"Shown: the {max_rows} largest of {len(places):,} coefficients, for one sd of their "
        "columns. to_frame() has them all."
    )
    return [names[j] for j in places[:max_rows]], [note]


def _first_elements(record: Record, max_rows: int) -> tuple[list[str], list[str]]:
    """Of each parameter besides the coefficients."""
    vectors = {each.name: each.element_names() for each in record.varying}
    cut = [f"{len(x):,} in {name}" for name, x in vectors.items() if len(x) > max_rows]
    note = f"Shown: the first {max_rows} elements of {', and of '.join(cut)}."
    return [name for x in vectors.values() for name in x[:max_rows]], [note] * bool(cut)


def _determined(
    problem: Problem,
    beta: np.ndarray,
    names: Sequence[str],
    max_rows: int,
    sign: str = "-",
    left_out: Any = None,
) -> tuple[Draws, list[str], dict[str, str], list[str]]:
    """The interactions' rows, those to show, the marks of the undetermined `names`, and notes."""
    found = interactions.find(problem, sign)
    draws = interactions.draws_of(problem, found.rows, beta, left_out)
    marks = {names[j]: interactions.MARK for j in problem.entries(list(found.undetermined))}
    shown, notes = list(draws), description.describe_interactions(bool(draws), bool(marks))
    if len(draws) > max_rows:
        units = interactions.units_of(problem, found.rows)
        largest = sorted(draws, key=lambda x: -abs(draws[x].mean()) * (units[x] or 1))[:max_rows]
        shown = list(filter(set(largest).__contains__, draws))
        notes[-1] += f" The {max_rows} largest of {len(draws):,} are shown."
    return draws, shown, marks, notes


def _predictor(record: Record) -> Predictor:
    predictor = Predictor()
    predictor._record = record
    return predictor
