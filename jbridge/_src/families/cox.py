"""Cox's partial likelihood. After one sort, it and its gradient take O(n)."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src import checks, loops
from jbridge._src.gaussian.base import Quadratic, Solver
from jbridge._src.namespaces import namespace
from jbridge._src.protocols.family import Family, RowKeyword, Values
from jbridge._src.protocols.inputs import Inputs, tie_times
from jbridge._src.protocols.likelihood import Likelihood
from jbridge._src.protocols.parameter import Position
from jbridge._src.pytree import pytree
from jbridge._src.segments import running_sums, take
from jbridge._src.special import log, log_rising


class Cox(Family):
    """A row's hazard is e^eta times a baseline that is left free. y is the time it left the study.

    Its keywords for each row are `event`, 1 for an event and 0 if censored, by default 1; `entry`,
    the time after which it was at risk; and `strata`, which each have their own baseline. There is
    no intercept. A weight of 2 is two tied rows. Times that differ only by rounding are tied too,
    unless they are traced.

    Args:
        ties: "efron" or "breslow": the approximation for events at one time.
    """

    name = "cox"
    ratio_of, times = "hazard", ("y", "entry")
    row_keywords = {  # noqa: RUF012
        "event": RowKeyword(
            1, lambda x: (x == 0) | (x == 1), "1 for an event, or 0 if censored", is_event=True
        ),
        "entry": RowKeyword(0, is_optional=True),
        "strata": RowKeyword(0, is_optional=True, is_label=True),
    }
    default_slab, mean_is_per_unit, is_partial = 2.5, True, True

    ties: str = "efron"

    def checked(self, inputs: Inputs) -> Self:
        checks.require_choice("ties", self.ties, ("efron", "breslow"))
        return self

    @classmethod
    def example(cls) -> Self:
        return cls()

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        """Each row's term, with the rows given as the whole study. They sum to the log of it."""
        per_row = {"event": np.ones_like(y)} | {
            x: values[x] for x in self.row_keywords if x in values
        }
        per_row |= tie_times(self.times, per_row | {"y": y})
        y = per_row.pop("y", y)
        rows = (y, np.ones_like(y), np.zeros_like(y), per_row)
        return PartialLikelihood(self, *rows).with_response(y, None).row_heights(eta, {})

    def mean(self, eta: Any, values: Values) -> Any:
        """The relative hazard."""
        return namespace(eta)[0].exp(eta)

    def noise_variance(self, values: Values) -> Any:
        return math.pi**2 / 6  # of the log of an exponential time

    def allows(self, y: Any, values: Values) -> tuple[Any, str]:
        if "entry" in values:
            return y > values["entry"], "a time after its row's entry"
        return y >= 0, "a time, and not negative"

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        inputs.require(
            (weights * values["event"]).sum() > 0,
            "There are no events: every row is censored, so the times say nothing about X.",
        )

    def bind(self, *rows: Any, basis: Array | None) -> Likelihood:
        return PartialLikelihood(self, *rows)


class Timeline(NamedTuple):
    """Every exit, and every entry, by stratum and from the last time back.

    Going back, a row joins the risk set at its exit, and leaves it at its entry.
    """

    rows: Array
    signs: Array  # 1 for an exit, −1 for an entry
    is_first: Array  # in its stratum
    times: Array  # for each row, the place where the items at its exit's time end
    events: Array  # at each such place, their total weight


@pytree
class PartialLikelihood(Likelihood):
    family: Cox
    timeline: Any = None
    is_coupled = True

    def with_response(self, y: Array, solver: Solver | None) -> Self:
        count, has_entry = len(y), "entry" in self.per_row
        times = jnp.append(y, self.per_row["entry"]) if has_entry else jnp.asarray(y)
        strata = jnp.resize(self.per_row.get("strata", 0.0), times.shape)
        order = jnp.lexsort((-times, strata)).astype(jnp.int32)
        is_first = jnp.append(True, jnp.diff(strata[order]) != 0)
        is_last = jnp.append(is_first[1:] | (jnp.diff(times[order]) != 0), True)
        places = jnp.arange(len(order), dtype=jnp.int32)
        ends = lax.cummin(jnp.where(is_last, places, len(order)), reverse=True)
        ends = jnp.zeros_like(ends).at[order].set(ends)[:count]
        events = jnp.zeros(len(order), y.dtype).at[ends].add(self.weights * self.per_row["event"])
        signs = jnp.where(order < count, 1, -1).astype(y.dtype)
        timeline = Timeline(order % count, signs, is_first, ends, events)
        return dataclasses.replace(self, y=y, timeline=timeline)

    def log_density(self, predictor: Array, position: Position) -> Array:
        return self.row_heights(predictor, position).sum()

    def row_heights(self, predictor: Array, position: Position) -> Array:
        eta, line = self.from_top(predictor), self.timeline
        log_totals = self.log_risk_totals(eta)
        return self.weights * jnp.where(self._is_event, eta - take(log_totals, line.times), 0)

    def from_top(self, predictor: Array) -> Array:
        """eta less its largest, which cancels, so that no hazard overflows."""
        eta = jnp.where(self.weights > 0, predictor + self.offset, -jnp.inf)
        return jnp.where(self.weights > 0, eta - lax.stop_gradient(eta.max()), 0)

    def log_risk_totals(self, eta: Array) -> Array:
        """At each place with events, the mean over them of the log of the total hazard at risk."""
        line, hazards = self.timeline, self.weights * jnp.exp(eta)
        has_events, moves = line.events > 0, take(hazards, line.rows)
        totals = self._running(line.signs * moves)
        # A total that underflows, or is a difference with few digits left, must reject the point.
        finfo = jnp.finfo(eta.dtype)
        least = float(finfo.tiny) ** 0.9
        if "entry" in self.per_row:
            least += 1000 * finfo.eps * lax.stop_gradient(self._running(moves))
        totals = jnp.where(has_events, jnp.where(totals > least, totals, jnp.nan), 1)
        if self.family.ties == "breslow":
            return log(totals)

        def efron() -> Array:
            # Each of d tied events takes 1/d of their hazard out of the set: a rising factorial.
            tied = jnp.zeros_like(totals).at[line.times].add(jnp.where(self._is_event, hazards, 0))
            count, tied = (jnp.where(has_events, x, 1) for x in (line.events, tied))
            return log(tied / count) + log_rising(1 + count * (totals / tied - 1), count) / count

        return loops.cond((has_events & (line.events != 1)).any(), efron, lambda: log(totals))

    def slope_and_curvature(self, predictor: Array, position: Position) -> tuple[Array, Array]:
        slope = jax.grad(self.log_density)(predictor, position)
        return slope, self.weights * self.per_row["event"] - slope  # the events expected

    def pilot(self) -> Quadratic:
        share = jnp.average(self.per_row["event"], weights=self.weights)
        slope = self.slope_and_curvature(jnp.zeros_like(self.y), {})[0]
        weights = share * self.weights
        return Quadratic(weights, slope / jnp.where(weights > 0, weights, 1))

    @property
    def _is_event(self) -> Array:
        return self.weights * self.per_row["event"] > 0

    def _running(self, values: Array) -> Array:
        if "strata" not in self.per_row:
            return jnp.cumsum(values)
        return running_sums(values, self.timeline.is_first)
