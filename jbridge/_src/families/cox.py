"""Cox's partial likelihood. After one sort, it and its gradient take O(n)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.core.family import EVENT, Family, RowKeyword, Values
from jbridge._src.core.inputs import Inputs, tie_times
from jbridge._src.errors import checks
from jbridge._src.random.gamma import gamma
from jbridge._src.xla import loops, programs
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.segments import running_sums, running_sums_by_doubling, take
from jbridge._src.xla.special import log, log_rising


class Timeline(NamedTuple):
    """Every exit, and every entry, by stratum and from the last time back.

    Going back, a row joins the risk set at its exit, and leaves it at its entry.
    """

    rows: Array
    signs: Array  # 1 for an exit, −1 for an entry
    is_first: Array  # in its stratum
    times: Array  # for each row, the place where the items at its exit's time end
    events: Array  # at each such place, their total weight
    weights: Array  # of each row
    is_event: Array  # for each row, and false if its weight is 0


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
        "event": EVENT,
        "entry": RowKeyword(0, is_optional=True),
        "strata": RowKeyword(0, is_optional=True, is_label=True),
    }
    default_slab, compares_rows = 2.5, True

    ties: str = "efron"

    def checked(self, inputs: Inputs) -> Self:
        checks.require_choice("ties", self.ties, ("efron", "breslow"))
        return self

    @classmethod
    def example(cls) -> Self:
        return cls()

    def statistics(self, y: Array, weights: Array, values: Values) -> dict[str, Any]:
        return {"timeline": _timeline(y, weights, values)}

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        """Each row's term, with the rows given as the whole study. They sum to the log of it."""
        line = values["timeline"] if "timeline" in values else self._plain_timeline(y, values)
        # The largest eta cancels, and is taken out so that no hazard overflows.
        eta = jnp.where(line.weights > 0, eta, -jnp.inf)
        eta = jnp.where(line.weights > 0, eta - lax.stop_gradient(eta.max()), 0)
        log_totals = self._log_risk_totals(eta, line, values)
        return jnp.where(line.is_event, eta - _at_exits(log_totals, line), 0)

    def curvature(self, eta: Array, slope: Array, weights: Array, values: Values) -> Array:
        return weights * values["event"] - slope  # the events expected

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        slope = jax.grad(lambda eta: (weights * self.log_likelihood(eta, y, values)).sum())(offset)
        weights = jnp.average(values["event"], weights=weights) * weights
        return weights, offset + slope / jnp.where(weights > 0, weights, 1)

    def separated(
        self, key: Array, eta: Array, y: Array, weights: Array, values: Values
    ) -> Callable[[Array], Array]:
        """An event's 1 / total is an integral over a gamma latent: a step of the baseline."""
        line = values["timeline"]
        top = jnp.where(line.weights > 0, eta, -jnp.inf).max()
        places = jnp.where(line.is_event, line.times, -1)
        order = jnp.argsort(places)
        earlier = jnp.arange(len(y)) - jnp.searchsorted(places[order], places[order])
        shares = earlier[jnp.argsort(order)] / jnp.maximum(_at_exits(line.events, line), 1)

        def totals(hazards: Array) -> Array:
            at_risk = _running(line.signs * _in_order(hazards, line), line, values)
            tied = _at_exits(_sum_by_exit(jnp.where(line.is_event, hazards, 0), line), line)
            return _at_exits(at_risk, line) - (self.ties == "efron") * shares.astype(y.dtype) * tied

        def hazards(eta: Array) -> Array:
            return jnp.where(line.weights > 0, jnp.exp(eta - top), 0)

        (now, backward), counts = jax.vjp(totals, hazards(eta)), weights * line.is_event
        steps = jnp.where(counts > 0, gamma(key, jnp.where(counts > 0, counts, 1)) / now, 0)
        exposures = backward(steps)[0]
        return lambda eta: counts * eta - exposures * hazards(eta)

    def mean(self, eta: Any, values: Values) -> Any:
        """The relative hazard."""
        return namespace(eta)[0].exp(eta)

    def log_survival(self, eta: Any, times: Any, values: Values) -> Any:
        return -self.mean(eta, values) * values["baseline"]

    def draw_baseline(
        self, rng: np.random.Generator, eta: Any, y: Any, weights: Any, values: Values, times: Any
    ) -> np.ndarray:
        """The cumulative hazard at eta = 0.

        Each jump is drawn from its gamma posterior under a vague gamma process (Kalbfleisch, 1978),
        whose mean is Breslow's or Efron's estimate.
        """
        events = np.flatnonzero(values["event"])
        events = events[np.argsort(y[events])]
        if not events.size:
            return np.zeros((len(times), eta.shape[1]))
        moments, starts, places = np.unique(y[events], return_index=True, return_inverse=True)
        top = eta.max(axis=0)
        hazards = weights[:, None] * np.exp(eta - top)
        totals = _sum_from(moments, y, hazards)
        if "entry" in values:
            totals -= _sum_from(moments, values["entry"][:, 0], hazards)
        if self.ties == "efron":
            tied, count = (np.add.reduceat(x[events], starts) for x in (hazards, weights[:, None]))
            totals = np.exp(_log_efron(totals, tied, count))
        jumps = rng.gamma(weights[events], (np.exp(-top) / totals[places]).T).T
        cumulative = np.pad(jumps, ((1, 0), (0, 0))).cumsum(axis=0)
        return cumulative[np.searchsorted(y[events], times, "right")]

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

    def _plain_timeline(self, y: Any, values: Values) -> Timeline:
        rows = {"event": np.ones_like(y)} | {x: values[x] for x in self.row_keywords if x in values}
        rows |= tie_times(self.times, rows | {"y": y})
        y = jnp.asarray(rows.pop("y", y))
        return _timeline(y, jnp.ones_like(y), rows)

    def _log_risk_totals(self, eta: Array, line: Timeline, values: Values) -> Array:
        """At each place with events, the mean over them of the log of the total hazard at risk."""
        hazards = line.weights * jnp.exp(eta)
        has_events, moves = line.events > 0, _in_order(hazards, line)
        totals = _running(line.signs * moves, line, values)
        # A total that underflows, or is a difference with few digits left, must reject the point.
        finfo = jnp.finfo(eta.dtype)
        least = float(finfo.tiny) ** 0.9
        if "entry" in values:
            least += 1000 * finfo.eps * lax.stop_gradient(_running(moves, line, values))
        totals = jnp.where(has_events, jnp.where(totals > least, totals, jnp.nan), 1)
        if self.ties == "breslow":
            return log(totals)

        def efron() -> Array:
            tied = _sum_by_exit(jnp.where(line.is_event, hazards, 0), line)
            count, tied = (jnp.where(has_events, x, 1) for x in (line.events, tied))
            return _log_efron(totals, tied, count)

        return loops.cond((has_events & (line.events != 1)).any(), efron, lambda: log(totals))


def _running(terms: Array, line: Timeline, values: Values) -> Array:
    if "strata" in values:
        return running_sums(terms, line.is_first)
    return lax.platform_dependent(
        terms,
        line.is_first,
        cpu=lambda terms, _: jnp.cumsum(terms),
        default=running_sums_by_doubling,
    )


def _log_efron(totals: Any, tied: Any, count: Any) -> Any:
    """Each of d tied events takes 1/d of their hazard out of the set: a rising factorial."""
    return log(tied / count) + log_rising(1 + count * (totals / tied - 1), count) / count


def _sum_from(moments: np.ndarray, times: np.ndarray, hazards: np.ndarray) -> np.ndarray:
    """For each moment, the total over the rows whose time is then or later."""
    order = np.argsort(-times)
    totals = np.pad(hazards[order], ((1, 0), (0, 0))).cumsum(axis=0)
    return totals[np.searchsorted(-times[order], -moments, "right")]


def _timeline(y: Array, weights: Array, values: Values) -> Timeline:
    count, counted = len(y), weights * values["event"]
    times = jnp.append(y, values["entry"]) if "entry" in values else jnp.asarray(y)
    strata = jnp.resize(values.get("strata", 0.0), times.shape)
    order = jnp.lexsort((-times, strata)).astype(jnp.int32)
    is_first = jnp.append(True, jnp.diff(strata[order]) != 0)
    is_last = jnp.append(is_first[1:] | (jnp.diff(times[order]) != 0), True)
    places = jnp.arange(len(order), dtype=jnp.int32)
    ends = lax.cummin(jnp.where(is_last, places, len(order)), reverse=True)
    ends = jnp.zeros_like(ends).at[order].set(ends)[:count]
    signs = jnp.where(order < count, 1, -1).astype(y.dtype)
    line = Timeline(
        order % count, signs, is_first, ends, jnp.zeros_like(signs), weights, counted > 0
    )
    return line._replace(events=_sum_by_exit(counted.astype(y.dtype), line))


# A GPU's scatter adds at a repeated place in whatever order its threads run, and the gradient of a
# gather is a scatter. Nor is the order of its `cumsum` promised. So off the CPU we permute, and
# add in a fixed order. A CPU traces those branches too: `jit` lets it do so once, not in every use.


def _in_order(values: Array, line: Timeline) -> Array:
    """For each item, its row's value."""
    return lax.platform_dependent(
        values, line, cpu=lambda values, line: take(values, line.rows), default=_permuted
    )


def _sum_by_exit(values: Array, line: Timeline) -> Array:
    """At each of `line.times`, the total of its rows' values. Elsewhere 0."""

    def scattered(values: Array, line: Timeline) -> Array:
        return jnp.zeros(len(line.rows), values.dtype).at[line.times].add(values)

    return lax.platform_dependent(values, line, cpu=scattered, default=_summed)


def _at_exits(values: Array, line: Timeline) -> Array:
    """For each row, the value at its place in `line.times`."""
    return lax.platform_dependent(
        values, line, cpu=lambda values, line: take(values, line.times), default=_spread
    )


@programs.piece
def _permuted(values: Array, line: Timeline) -> Array:
    return jnp.tile(values, len(line.rows) // len(values)).at[_items(line)].get(unique_indices=True)


@programs.piece
def _summed(values: Array, line: Timeline) -> Array:
    is_end, exits = _is_end(line), jnp.where(line.signs > 0, _permuted(values, line), 0)
    return jnp.where(is_end, running_sums_by_doubling(exits, jnp.append(True, is_end[:-1])), 0)


@programs.piece
def _spread(values: Array, line: Timeline) -> Array:
    is_end = _is_end(line)[::-1]
    spread = running_sums_by_doubling(jnp.where(is_end, values[::-1], 0), is_end)[::-1]
    by_item = jnp.zeros_like(spread).at[_items(line)].set(spread, unique_indices=True)
    return by_item[: len(line.times)]


def _items(line: Timeline) -> Array:
    """The permutation that sorted the rows' exits followed by their entries."""
    return jnp.where(line.signs > 0, line.rows, line.rows + len(line.times))


def _is_end(line: Timeline) -> Array:
    return jnp.zeros(len(line.rows), bool).at[line.times].set(True)
