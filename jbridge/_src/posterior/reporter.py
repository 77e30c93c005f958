"""The methods of a `Posterior` that predict or report. Each reads its arguments, and hands on."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jbridge._src import checks
from jbridge._src.posterior import (
    coefficient_tables,
    contrasts,
    intervals,
    new_rows,
    prediction,
    r_squared,
    sandwich,
    survival,
)
from jbridge._src.posterior.new_levels import draws_for, require_prior
from jbridge._src.posterior.summary import Summary
from jbridge._src.posterior.survival import Survival
from jbridge._src.runs.problem import HIDDEN, Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Data, Rows, read_prob


class Reporter:
    def __init__(self, record: Record) -> None:
        self._record = record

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
        is_adjusted = record is not self._record
        return coefficient_tables.of_parameters(record, read_prob(prob), max_rows, is_adjusted)

    def ratios(self, prob: float = 0.9, *, max_rows: int = 30, reference: Any = None) -> Summary:
        """A table of exp(β): the odds, rate or hazard ratio for one unit of each column.

        A level's is against its factor's first. An ordinal model's is for the odds of a higher
        grade, and a multinomial's for those of each class against the `reference`, by default the
        first. The table has medians, and its `p_positive` is the probability of exceeding 1.
        Of several predictors, it has those that the family's `ratio_of` gives a ratio for.
        """
        return coefficient_tables.of_ratios(self._reported, read_prob(prob), max_rows, reference)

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
            first: Weights by coefficient, such as `{"site[b]": 1, "site[c]": -1}`, which with
                several predictors give a row for each, such as "contrast[count]". Or rows.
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
        record, prob = self._reported, read_prob(prob)
        if second is not None:
            inputs = keywords | {"weights": weights, "offset": offset}
            return contrasts.of_predictions(
                record, [first, second], inputs, new_levels, prob, ratio
            )
        if weights is not None:
            raise ValueError("weights are for two sets of rows, so pass second with them.")
        return contrasts.of_coefficients(record, first, prob, ratio, reference)

    def r_squared(self) -> np.ndarray:
        """Draws of the Bayesian R², of shape (chain, draw), on the rows that were fitted.

        It is the variance of the fitted means, over that plus the variance of the residuals. For
        several classes both are summed over their indicators. For a Cox model it is on the scale of
        the log hazard, with π²/6 for the residuals. On wide data, trust `cross_validate` instead.
        """
        return r_squared.r_squared(self._problem, draws_for(self._record))

    def sandwich_draws(self) -> Draws:
        """For quantile regression or a survey, `draws` with the coefficients' spread calibrated.

        Summaries, contrasts, credible intervals, plots and `to_arviz` use them by default, unless
        a quantile fit was given a `scale`.
        """
        return {name: x for name, x in self._adjusted.draws.items() if name not in HIDDEN}

    def predict(
        self, X: Any = None, *, offset: Any = None, new_levels: str = "error", **keywords: Any
    ) -> np.ndarray:
        """The posterior mean of the response at each row.

        For two classes that is the probability of class 1, and for a multinomial or ordinal model
        a column of probabilities for each of `classes`. For quantile regression it is the quantile,
        and for Cox's the hazard relative to that of a row at the columns' means. A model that was
        fitted with an `offset` needs one for new rows.

        Under a log link the plain mean may not exist, so it is a limited one: a draw counts for
        at most ten times the row's 90% quantile. That matters only to a row that is uncertain by
        orders of magnitude.

        With `new_levels="prior"`, every unseen level has the same prediction: the average of the
        known levels', or for a continuous y, that at the centre of their prior.
        """
        rows = new_rows.to_predict(self._record, X, offset, keywords, new_levels)
        return prediction.posterior_mean(self._record, rows)

    def predict_interval(
        self,
        X: Any = None,
        prob: float = 0.9,
        *,
        offset: Any = None,
        noise: bool = True,
        new_levels: str = "error",
        **keywords: Any,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval `(lower, upper)` for a new observation at each row.

        The noise is integrated, not simulated. It is for the Gaussian, Student t and
        exponential-power families. With `noise=False` it is the credible interval for what
        `predict` averages, such as the mean or the risk, and is for every family.
        """
        checks.require_flag("noise", noise)
        if noise:
            intervals.require_tail(self._problem)
        method = None if noise else "mean"
        rows = new_rows.to_predict(self._record, X, offset, keywords, new_levels, method)
        interval = intervals.of_observation if noise else intervals.of_mean
        return interval(self._problem, draws_for(self._reported, rows), rows, read_prob(prob))

    def predict_draws(
        self,
        X: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        noise: bool = True,
        seed: int | None = None,
        new_levels: str = "error",
        **keywords: Any,
    ) -> np.ndarray:
        """Posterior predictive draws, of shape (chain, draw, row).

        Logistic draws are counts of class 1 out of `trials`, and those of several classes are
        places in `classes`. Quantile ones follow the working likelihood.

        With `noise=False` they are instead draws of what `predict` averages.

        Without a `seed`, each call has noise of its own, and the same calls on the same posterior
        repeat exactly. Calls with one seed share their noise, so do not add up their results.
        """
        checks.require_flag("noise", noise)
        record, keywords = self._record, keywords | {"trials": trials}
        method = "simulate" if noise else "mean"
        rows = new_rows.to_predict(record, X, offset, keywords, new_levels, method)
        if seed is None:
            seed = prediction.entropy(record.draws, rows, next(self._calls) if noise else 0)
        else:
            seed = checks.require_count("seed", seed, 0)
        return prediction.simulate(
            self._problem, draws_for(self._reported, rows), rows, noise, seed
        )

    def survival(
        self,
        X: Any = None,
        times: Any = None,
        *,
        prob: float = 0.9,
        offset: Any = None,
        new_levels: str = "error",
        **keywords: Any,
    ) -> Survival:
        """Each row's survival curve, for a Cox model or any family that gives `log_survival`.

        Args:
            X, offset, new_levels, **keywords: The rows, with any `strata`. By default, the fitted.
            times: By default, those of the events. With late entry, a Cox model's curves are for a
                row that has survived until the first entry.
            prob: The probability of the central interval at each time. It includes the uncertainty
                of the baseline.
        """
        survival.require_curves(self._problem)
        rows = new_rows.to_predict(self._record, X, offset, keywords, new_levels, "log_survival")
        return survival.curves(self._reported, rows, times, read_prob(prob))

    def log_likelihood(
        self,
        X: Any = None,
        y: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        new_levels: str = "error",
        **keywords: Any,
    ) -> np.ndarray:
        """Each row's log likelihood times its weight, of shape (chain, draw, row).

        For a Cox model these are the terms of the partial likelihood among the rows given. Only
        their sum means anything, so score it on held-out rows, and not by LOO.
        """
        data = self._observed(X, y, weights, offset, keywords | {"trials": trials}, new_levels)
        require_prior(self._problem, data.unseen)
        return prediction.log_likelihood(self._problem, draws_for(self._record, data.rows), data)

    @property
    def _problem(self) -> Problem:
        return self._record.problem

    @functools.cached_property
    def _calls(self) -> Iterator[int]:
        return itertools.count()

    @functools.cached_property
    def _adjusted(self) -> Record:
        return dataclasses.replace(self._record, draws=sandwich.adjust(self._record))

    @property
    def _reported(self) -> Record:
        """The run with the draws that intervals come from."""
        return self._adjusted if sandwich.is_default(self._record) else self._record

    # The rest are for `cross_validate`.

    @property
    def _scored(self) -> "Reporter":
        return Reporter(sandwich.for_scoring(self._record))

    def _draws_for(self, rows: Rows) -> Draws:
        return draws_for(self._record, rows)

    def _mean(self, rows: Rows) -> np.ndarray:
        return prediction.posterior_mean(self._record, rows)

    def _observed(self, *arguments: Any) -> Data:
        return new_rows.observed(self._problem, *arguments)
