"""An unseen level's mean, where that is not linear: the average over the known levels.

A heavy-tailed prior gives e^effect no mean, and nor does a Gaussian one whose variance is unknown.
But the known levels are a sample from the same population, so the mean is taken over them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.posterior import new_levels
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Rows
from jbridge._src.tables.unseen import Unseen

_TURNS = 16  # levels for each draw, so that the cost does not grow with their number


class LevelAverage(NamedTuple):
    values: np.ndarray  # (row, term): what multiplies the effect of the row's unseen level
    effects: np.ndarray  # (turn, term, chain × draw, any predictors)
    excess: np.ndarray  # (term,): a level's weight in a draw that has it, over its due

    def excess_in(self, block: slice) -> np.ndarray:
        """How many times the average over all the levels one draw of each row may be."""
        return np.where(self.values[block] != 0, self.excess, 1).max(axis=1)

    def rows_in(self, block: slice | np.ndarray) -> np.ndarray:
        """The places in that block of the rows that have an unseen level."""
        return np.flatnonzero(self.values[block].any(axis=1))

    def shifts(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """For each turn, what is added to those rows' predictors."""
        return (np.tensordot(self.values[rows], each, 1) for each in self.effects)


def for_rows(record: Record, rows: Rows) -> LevelAverage | None:
    """Nothing here depends on a label, so all the unseen levels of a term share one column."""
    if not rows.unseen:
        return None
    terms = new_levels.by_term(rows.unseen)
    firsts = [rows.unseen[places[0]] for places in terms]
    X: Any = rows.X[:, record.problem.width :]
    values = [X[:, places].sum(axis=1) for places in terms]
    effects = [_effects(record, each) for each in firsts]
    excess = np.maximum(1, [(len(each.siblings) + 1) / _TURNS for each in firsts])
    return LevelAverage(np.column_stack(values), np.stack(effects, axis=1), excess)


def without_unseen(problem: Problem, rows: Rows) -> Rows:
    """The rows that the shifts are added to."""
    return rows._replace(X=rows.X[:, : problem.width], unseen=())


def _effects(record: Record, unseen: Unseen) -> np.ndarray:
    """Each level's coefficient equally often."""
    known = new_levels.known_effects(record, unseen)
    count, num_levels = known.shape[:2]
    # A factor's terms share an order, so that a level's slopes stay with its own intercept.
    factor = unseen.source.rpartition(":")[2]
    rng = np.random.default_rng(new_levels.seed_of(record.schedule.seed, factor, num_levels))
    places = rng.permutation(count) * num_levels // count + np.arange(_TURNS)[:, None]
    return known[np.arange(count), places % num_levels]
