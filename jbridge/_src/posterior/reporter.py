"""The methods of a `Posterior` that make a table for a report."""

import dataclasses
from typing import Any

import numpy as np

from jbridge._src import checks
from jbridge._src.posterior import description, reporting, sandwich
from jbridge._src.posterior.predictor import Predictor
from jbridge._src.posterior.summary import Summary
from jbridge._src.runs.problem import FIRST_LEVELS, Draws
from jbridge._src.tables.data import read_prob


class Reporter(Predictor):
    def summary(self, prob: float = 0.9, *, max_rows: int = 30, sandwich: bool = False) -> Summary:
        """A table of means, intervals and diagnostics, under the priors, sampler and solver used.

        Args:
            prob: The probability of the central interval.
            max_rows: With more coefficients than this, only the largest are printed.
            sandwich: For quantile regression, whether to summarise `sandwich_draws()`.
        """
        checks.require_flag("sandwich", sandwich)
        record, notes = self._record, description.describe(self._record)
        if sandwich:
            record = dataclasses.replace(record, draws=self.sandwich_draws())
            notes.append("Intervals: sandwich-adjusted")
        elif self._problem.family.gives("score_variance"):
            notes.append("Intervals: not calibrated; summary(sandwich=True) adjusts them")
        draws = record.by_name()
        names, count = list(draws), len(self._problem.coefficient_names)
        shown, note = self._largest(names[:count], max_rows)
        return Summary(draws, read_prob(prob), notes + note, shown + names[count:])

    def ratios(self, prob: float = 0.9, *, max_rows: int = 30, reference: Any = None) -> Summary:
        """A table of exp(β): the odds, rate or hazard ratio for one unit of each column.

        A level's is against its factor's first. An ordinal model's is for the odds of a higher
        grade, and a multinomial's for those of each class against the `reference`, by default the
        first. The table has medians, and its `p_positive` is the probability of exceeding 1.
        """
        problem, kind = self._problem, reporting.require_ratios(self._problem)
        beta, reference = reporting.against(problem, reference, self._record.draws["beta"])
        draws: Draws = {}
        for j, name in enumerate(problem.data.encoding.names):
            draws |= reporting.by_class(problem, name, np.exp(beta[:, :, j]), reference)
        shown, note = self._largest(list(problem.coefficient_names), max_rows)
        versus = f", against class {reference!r}" * (reference is not None)
        notes = [f"{kind.capitalize()} ratios, for one unit of each column{versus}"]
        notes += description.describe_references(problem) + note
        return Summary(draws, read_prob(prob), notes, [x for x in shown if x in draws], True)

    def contrast(
        self,
        first: Any,
        second: Any = None,
        *,
        prob: float = 0.9,
        ratio: bool = False,
        reference: Any = None,
        offset: Any = None,
        new_levels: str = "error",
        **keywords: Any,
    ) -> Summary:
        """A table whose row "contrast" compares coefficients, or predictions.

        Args:
            first: Weights by coefficient, such as `{"site[b]": 1, "site[c]": -1}`. Or rows.
            second: Other rows. The contrast is then what `predict` gives, averaged over the first
                rows, less the same for these: a difference in means or in risks.
            prob: The probability of the central interval.
            ratio: Whether to report a ratio instead: of the two averages, or the exponential of
                the weighted coefficients.
            reference: For a multinomial's coefficients, the class to compare with, as in `ratios`.
            offset, new_levels, **keywords: As in `predict`, for both sets of rows.
        """
        checks.require_flag("ratio", ratio)
        problem = self._problem
        if second is None:
            draws = reporting.combination(self._record, first)
            draws, reference = reporting.against(problem, reference, draws)
            if ratio:
                reporting.require_ratios(problem)
                draws = np.exp(draws)
        else:
            rows = (self._rows(X, offset, keywords, new_levels) for X in (first, second))
            one, other = (reporting.average_mean(problem, self._draws_for(x), x) for x in rows)
            draws, reference = one / other if ratio else one - other, None
        named = reporting.by_class(problem, "contrast", draws, reference)
        return Summary(named, read_prob(prob), [], list(named), ratio)

    def r_squared(self) -> np.ndarray:
        """Draws of the Bayesian R², of shape (chain, draw), on the rows that were fitted.

        It is the variance of the fitted means, over that plus the variance of the residuals. For
        several classes both are summed over their indicators. For a Cox model it is on the scale of
        the log hazard, with π²/6 for the residuals. On wide data, trust `cross_validate` instead.
        """
        return reporting.r_squared(self._problem, self._draws_for())

    def sandwich_draws(self) -> Draws:
        """For quantile regression, `draws` with the coefficients' spread made calibrated."""
        draws = self._record.draws
        return sandwich.adjust(self._problem, {x: draws[x] for x in draws if x != FIRST_LEVELS})

    def _largest(self, names: list[str], max_rows: int) -> tuple[list[str], list[str]]:
        if len(names) <= checks.require_count("max_rows", max_rows, 1):
            return names, []
        note = (
            f"Shown: the {max_rows} largest of {len(names):,} coefficients, for one sd of their "
            "columns. to_frame() has them all."
        )
        return [names[j] for j in self._record.largest(max_rows)], [note]
