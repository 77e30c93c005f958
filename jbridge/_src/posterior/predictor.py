"""The methods of a `Posterior` that take rows of data."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities, checks, rounding
from jbridge._src.model import shorthand
from jbridge._src.posterior import borrowing, prediction, stand_ins, survival
from jbridge._src.posterior.stand_ins import StandIns
from jbridge._src.posterior.survival import Survival
from jbridge._src.protocols.family import check_response, row_rules
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables import frames
from jbridge._src.tables.data import Data, Rows, read_prob, read_rows
from jbridge._src.tables.times import with_ties


class Predictor:
    _record: Record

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
        return self._mean(self._rows(X, offset, keywords, new_levels))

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
        is_observed = noise and self._problem.family.gives("tail")
        rows = self._rows(X, offset, keywords, new_levels, is_observed)
        interval = prediction.interval if noise else prediction.mean_interval
        return interval(self._problem, self._calibrated._draws_for(rows), rows, read_prob(prob))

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
        rows = self._rows(X, offset, keywords | {"trials": trials}, new_levels, is_observed=noise)
        if seed is None:
            entropy = prediction.entropy(
                self._record.draws, rows, next(self._calls) if noise else 0
            )
        else:
            entropy = checks.require_count("seed", seed, 0)
        draws = self._calibrated._draws_for(rows)
        return prediction.simulate(self._problem, draws, rows, noise, entropy)

    def survival(
        self,
        X: Any = None,
        times: Any = None,
        *,
        prob: float = 0.9,
        strata: Any = None,
        offset: Any = None,
        new_levels: str = "error",
    ) -> Survival:
        """For a Cox model, each row's survival curve, with the baseline's uncertainty too.

        Args:
            X, strata, offset, new_levels: The rows. By default, those that were fitted.
            times: By default, those of the events. With late entry, the curves are for a row that
                has survived until the first entry.
            prob: The probability of the central interval at each time.
        """
        problem, family = self._problem, self._problem.present_family()
        if not capabilities.compares_rows(family):
            raise ValueError(f'survival is for family="cox", not "{family.name}". Use predict.')
        rows, given = problem.data.rows, shorthand.given({"strata": strata})
        if given and "strata" not in rows.per_row:
            raise ValueError("The model was fitted without strata.")
        if X is None:
            _require_none(offset=offset, **given)
        else:
            rules = {"strata": row_rules(family)["strata"]}
            rows = problem.data.new_rows(X, offset, given, rules, new_levels)
            borrowing.refuse(problem, rows.unseen)
        asked = None
        if times is not None:
            count = checks.require_count("len(times)", np.size(times), 1)
            asked, data = read_rows("times", times, count, 0), problem.data
            epsilon = rounding.epsilon_of(frames.each_row("times", times, count).values)
            times = rounding.snapped(asked, data.y[data.counts > 0], max(epsilon, data.y_epsilon))
        seed = self._record.schedule.seed
        draws, prob = self._draws_for(rows), read_prob(prob)
        result = survival.curves(problem, draws, rows, times, prob, seed, self._stand_ins(rows))
        return result if asked is None else result._replace(times=asked)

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
        borrowing.refuse(self._problem, data.unseen)
        return prediction.log_likelihood(self._problem, self._draws_for(data.rows), data)

    @property
    def _problem(self) -> Problem:
        return self._record.problem

    @property
    def _calibrated(self) -> "Predictor":
        """What predicts from the draws that intervals come from."""
        return self

    @functools.cached_property
    def _calls(self) -> Iterator[int]:
        return itertools.count()

    def _draws_for(self, rows: Rows | None = None, is_drawn: bool = True) -> Draws:
        """With a coefficient for each column that the rows have for an unseen level."""
        draws = prediction.with_level(self._problem, self._record.draws)
        if rows is None or not rows.unseen:
            return draws
        more = borrowing.effects(self._record, rows.unseen, is_drawn)
        return draws | {"beta": np.concatenate([draws["beta"], more], axis=2)}

    def _stand_ins(self, rows: Rows) -> StandIns | None:
        return stand_ins.for_rows(self._record, rows) if rows.unseen else None

    def _mean(self, rows: Rows) -> np.ndarray:
        problem = self._problem
        if capabilities.is_linear(problem.present_family()) or not rows.unseen:
            # A linear mean needs only the prior's centre, which a heavy tail's draws would blur.
            return prediction.mean(problem, self._draws_for(rows, is_drawn=False), rows)
        known = rows._replace(X=rows.X[:, : problem.width], unseen=())
        return prediction.mean(problem, self._draws_for(), known, self._stand_ins(rows))

    def _row_keywords(self, keywords: dict[str, Any]) -> dict[str, Any]:
        family, given = self._problem.present_family(), shorthand.given(keywords)
        for name in given:
            shorthand.require_applies(name, family.name, family.row_keywords)
        return given

    def _rows(
        self, X: Any, offset: Any, keywords: Any, new_levels: str, is_observed: bool = False
    ) -> Rows:
        given, family = self._row_keywords(keywords), self._problem.family
        if X is None:
            _require_none(offset=offset, **given)
            return self._problem.data.rows
        rules = (
            row_rules(family) if is_observed or not capabilities.mean_is_per_unit(family) else {}
        )
        rows = self._problem.data.new_rows(X, offset, given, rules, new_levels)
        borrowing.refuse(self._problem, rows.unseen)
        return rows

    def _observed(
        self, X: Any, y: Any, weights: Any, offset: Any, keywords: Any, new_levels: str
    ) -> Data:
        data, family = self._problem.data, self._problem.present_family()
        given = self._row_keywords(keywords)
        if X is None:
            _require_none(y=y, weights=weights, offset=offset, **given)
            return data
        if capabilities.compares_rows(
            family
        ):  # the rows are their own study, so any strata will do
            data = dataclasses.replace(data, row_levels=())
        labels = capabilities.takes_labels(family, {*given, *data.origin.supplies})
        data = data.new_data(X, y, weights, offset, given, row_rules(family), labels, new_levels)
        data = with_ties(
            data, capabilities.times(family), self._problem.data.origin, X, given | {"y": y}
        )
        with jax.enable_x64(True):
            weights = data.weights * ~np.isnan(data.y)
            check_response(family, Inputs(data.y.dtype), data.y, weights, data.per_row)
        return data


def _require_none(**given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} is for new rows, so pass X with it.")
