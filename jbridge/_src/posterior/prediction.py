"""What a posterior says about rows of data. It works on a block of rows at a time."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities, programs
from jbridge._src.memory import require_room
from jbridge._src.posterior import tails
from jbridge._src.posterior.stand_ins import StandIns
from jbridge._src.posterior.survival import partial_terms
from jbridge._src.protocols.family import Family, row_rules
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.tables.data import Data, Rows

_BLOCK_VALUES = 2**19
_IN_PARTS = "Pass the rows in parts, or keep fewer draws by raising thin."
_TAIL_TOLERANCE = 1e-9  # relative, in the probability beyond an interval's end


class _Law:
    """A family's methods for a block of rows and every draw: arrays of shape (row, draw)."""

    def __init__(self, problem: Problem, draws: Draws) -> None:
        self.family, self.count = problem.present_family(), _count(draws)
        self.values = {
            each.name: draws[each.name].reshape(self.count, *draws[each.name].shape[2:])
            for each in self.family.parameters()
        }
        self.broadcasts = capabilities.broadcasts(self.family) or all(
            x.ndim == 1 for x in self.values.values()
        )

    def given(self, rows: Rows, block: Any) -> dict[str, Any]:
        return self.values | {name: x[block, None] for name, x in rows.per_row.items()}

    def call(self, method: str, rows: Rows, block: Any, eta: np.ndarray, *y: Any) -> np.ndarray:
        with jax.enable_x64(True):
            if self.broadcasts:
                arguments = (eta, *(x[:, None] for x in y), self.given(rows, block))
                return np.asarray(getattr(self.family, method)(*arguments))
            per_row = {name: x[block] for name, x in rows.per_row.items()}
            return np.asarray(_over_draws(method, self.family, eta, y, self.values, per_row))

    def simulate(self, rng: Any, rows: Rows, block: slice, eta: np.ndarray) -> np.ndarray:
        if self.broadcasts:
            return self.family.simulate(rng, eta, self.given(rows, block))
        per_row = {name: x[block] for name, x in rows.per_row.items()}
        each = ({name: x[i] for name, x in self.values.items()} for i in range(self.count))
        draws = [self.family.simulate(rng, eta[:, i], x | per_row) for i, x in enumerate(each)]
        return np.column_stack(draws)


@programs.with_static(0)
def _over_draws(method: str, family: Family, eta: Any, y: Any, values: Any, per_row: Any) -> Any:
    """A vector parameter cannot be broadcast against the rows, so each draw is taken alone."""
    function: Callable[..., Any] = getattr(family, method)
    return jax.vmap(lambda eta, own: function(eta, *y, own | per_row), (1, 0), 1)(eta, values)


def mean(
    problem: Problem, draws: Draws, rows: Rows, stand_ins: StandIns | None = None
) -> np.ndarray:
    """With `stand_ins`, neither the draws nor the rows have columns for the unseen levels."""
    law = _Law(problem, draws)
    if capabilities.is_linear(law.family):
        return mean_predictor(draws, rows)
    is_limited, parts = has_log_link(problem, draws), []
    for block, eta in predictors(draws, rows):
        each = law.call("mean", rows, block, eta)
        if stand_ins and (new := stand_ins.rows_in(block)).size:
            each, places = each.copy(), block.start + new
            turns = (law.call("mean", rows, places, eta[new] + x) for x in stand_ins.shifts(places))
            each[new] = sum(turns) / len(stand_ins.effects)
        slack = stand_ins.excess_in(block) if stand_ins else 1.0
        parts.append(tails.limited_mean(each, slack) if is_limited else each.mean(axis=1))
    return np.concatenate(parts)


def has_log_link(problem: Problem, draws: Draws) -> bool:
    """Whether the mean grows exponentially. It is tried, so that a user's family need not say."""
    family = problem.present_family()
    if capabilities.is_linear(family) or capabilities.class_kind(family):
        return False
    values = {each.name: draws[each.name][0, 0] for each in family.parameters()}
    values |= {name: x[problem.data.counts > 0][:1] for name, x in problem.data.per_row.items()}
    with jax.enable_x64(True), np.errstate(all="ignore"):
        near, far = (np.max(family.mean(np.array([eta]), values)) for eta in (30.0, 60.0))
        return bool(0 < np.exp(15) * near < far)


def means(problem: Problem, draws: Draws, rows: Rows) -> Iterator[tuple[slice, np.ndarray]]:
    """Like `predictors`, for what `predict` averages."""
    law = _Law(problem, draws)
    for block, eta in predictors(draws, rows):
        yield block, law.call("mean", rows, block, eta)


def mean_interval(
    problem: Problem, draws: Draws, rows: Rows, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    ends = [(1 - prob) / 2, (1 + prob) / 2]
    lower, upper = np.concatenate(
        [np.quantile(each, ends, axis=1) for _, each in means(problem, draws, rows)], axis=1
    )
    return lower, upper


def mean_predictor(draws: Draws, rows: Rows) -> np.ndarray:
    beta, intercept = (draws[name].mean(axis=(0, 1)) for name in ("beta", "intercept"))
    return ((rows.X @ beta + intercept).T + rows.offset).T


def with_level(problem: Problem, draws: Draws) -> Draws:
    """If only differences between rows matter, the predictor is measured from the average row's."""
    if not capabilities.compares_rows(problem.present_family()):
        return draws
    return draws | {"intercept": -draws["beta"] @ problem.scaling.x_centre}


def predictors(draws: Draws, rows: Rows) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block of rows, and its linear predictor, of shape (row, chain × draw, any classes)."""
    intercept, shape = (
        draws["intercept"].ravel(),
        (-1, _count(draws), *draws["intercept"].shape[2:]),
    )
    beta = np.moveaxis(draws["beta"], 2, -1).reshape(len(intercept), -1).T
    if not isinstance(rows.X, np.ndarray):
        beta = np.ascontiguousarray(beta)  # or SciPy would copy it for every block
    length = max(1, _BLOCK_VALUES // len(intercept))
    for start in range(0, rows.X.shape[0], length):
        block = slice(start, start + length)
        yield block, (rows.X[block] @ beta + intercept + rows.offset[block, None]).reshape(shape)


def interval(
    problem: Problem, draws: Draws, rows: Rows, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    law = _Law(problem, draws)
    if capabilities.compares_rows(law.family):
        raise ValueError(
            "A Cox model has no interval for a new time. Use survival(X), or noise=False."
        )
    if not law.family.gives("tail"):
        raise ValueError(
            f'family="{law.family.name}" has no interval for a new observation, since it has no '
            "tail(). Take quantiles of predict_draws(X), or for one on what predict returns, pass "
            "noise=False."
        )
    lower, upper = np.empty((2, rows.X.shape[0]))
    for block, eta in predictors(draws, rows):
        centre = eta.mean(axis=1)
        spread = eta - centre[:, None]
        per_row = {name: x[block, None] for name, x in rows.per_row.items()}
        lower[block] = centre - _upper_end(law, per_row, -spread, (1 - prob) / 2)
        upper[block] = centre + _upper_end(law, per_row, spread, (1 - prob) / 2)
    return lower, upper


def _upper_end(law: _Law, per_row: Draws, eta: np.ndarray, tail: float) -> np.ndarray:
    """Where the mixture over draws leaves `tail` above it: Newton's method, inside a bracket."""
    each = eta + capabilities.inverse_tail(law.family, tail, law.values | per_row)
    low, high, point = each.min(axis=1), each.max(axis=1), each.mean(axis=1)
    active = np.arange(len(eta))
    # Each pass moves an end of the bracket strictly inwards, so this finishes.
    while active.size:
        here, centres = point[active], eta[active]
        values = law.values | {name: x[active] for name, x in per_row.items()}
        excess = capabilities.tail(law.family, here[:, None] - centres, values).mean(axis=1) - tail
        density = np.exp(law.family.log_likelihood(centres, here[:, None], values)).mean(axis=1)
        below = low[active] = np.where(excess > 0, here, low[active])
        above = high[active] = np.where(excess > 0, high[active], here)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = here + excess / density
        step = np.where((below < step) & (step < above), step, (below + above) / 2)
        goes_on = (abs(excess) > _TAIL_TOLERANCE * tail) & (below < step) & (step < above)
        active = active[goes_on]
        point[active] = step[goes_on]
    return point


def entropy(draws: Draws, rows: Rows, call: int) -> int:
    """A seed that differs between calls, between rows and between posteriors.

    A count of calls alone would not do: copies of a posterior in several processes each start at 0.
    """
    X, digest = rows.X, hashlib.sha256(str(call).encode())
    design = [X] if isinstance(X, np.ndarray) else [X.data, X.indices, X.indptr]
    for array in (draws["beta"][0, 0], rows.offset, *rows.per_row.values(), *design):
        digest.update(np.ascontiguousarray(array).data)
    return int.from_bytes(digest.digest())


def simulate(problem: Problem, draws: Draws, rows: Rows, noise: bool, seed: int) -> np.ndarray:
    law, rng = _Law(problem, draws), np.random.default_rng(seed)
    if noise and capabilities.compares_rows(law.family):
        raise ValueError(
            "A Cox model leaves the baseline hazard free, so it has no draws of new times. Use "
            "survival(X) for the curves, or noise=False for draws of the relative hazard."
        )
    classes = problem.data.classes if capabilities.class_kind(law.family) and not noise else None
    result = _allocate(
        "The predictive draws", draws, rows, _IN_PARTS, *[len(classes)] if classes else ()
    )
    # A fitted row of weight 0 may have gaps, and then has no prediction.
    is_blank = ~np.isfinite(mean_predictor(draws, rows)).reshape(len(rows.offset), -1)[:, 0]
    for name, rule in row_rules(law.family).items():
        if noise and name in rows.per_row:
            is_blank |= ~rule.holds(rows.per_row[name])
            per_row = {name: np.where(is_blank, rule.default, rows.per_row[name])}
            rows = rows._replace(per_row=rows.per_row | per_row)
    for block, eta in predictors(draws, rows):
        eta[is_blank[block]] = 0
        values = (
            law.simulate(rng, rows, block, eta) if noise else law.call("mean", rows, block, eta)
        )
        result[:, :, block] = values.swapaxes(0, 1).reshape(result[:, :, block].shape)
    result[:, :, is_blank] = np.nan
    return result


def log_likelihood(
    problem: Problem, draws: Draws, data: Data, advice: str = _IN_PARTS
) -> np.ndarray:
    law, result = _Law(problem, draws), _allocate("The log likelihood", draws, data.rows, advice)
    is_present = data.counts > 0
    if capabilities.compares_rows(law.family):
        result[...] = 0
        terms = [each for _, each in partial_terms(law.family, draws, data.present)]
        result[..., is_present] = np.concatenate(terms).reshape(*result.shape[:2], -1)
        return result
    for block, values in row_likelihoods(problem, draws, data):
        values = data.weights[block, None] * np.where(is_present[block, None], values, 0)
        result[..., block] = values.T.reshape(*result.shape[:2], -1)
    return result


def row_likelihoods(problem: Problem, draws: Draws, data: Data) -> Iterator[tuple[slice, Any]]:
    """Like `predictors`, for the log likelihood of each row, with no weight."""
    law = _Law(problem, draws)
    for block, eta in predictors(draws, data.rows):
        with np.errstate(invalid="ignore", divide="ignore"):  # in rows that do not count
            values = law.call("log_likelihood", data.rows, block, eta, np.nan_to_num(data.y[block]))
        yield block, values


def _count(draws: Draws) -> int:
    return len(draws["intercept"]) * draws["intercept"].shape[1]


def _allocate(what: str, draws: Draws, rows: Rows, advice: str, *classes: int) -> np.ndarray:
    count, num_rows = _count(draws), rows.X.shape[0]
    size = 8 * count * num_rows * max(classes, default=1)
    require_room(f"{what}, for {count:,} draws of {num_rows:,} rows,", size, advice)
    return np.empty((*draws["intercept"].shape[:2], num_rows, *classes))
