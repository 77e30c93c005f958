"""A sparse summary of the posterior: its mean fit, projected onto a few columns.

This is decoupled shrinkage and selection (Hahn and Carvalho, 2015), with a stepwise search. It
fits the posterior's predictor and not y, so the shrinkage is kept and the noise is not refitted.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.errors.messages import warn
from jbridge._src.posterior import (
    description,
    evaluation,
    inclusion,
    new_rows,
    prediction,
    projection,
)
from jbridge._src.posterior.new_levels import draws_for
from jbridge._src.posterior.projection import Levels, Stacked
from jbridge._src.posterior.pseudo_rows import pseudo_rows
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Data

_COLLINEAR = 1e-12  # a column with less of its squared length outside the chosen ones adds nothing
_FURTHER_STEPS, _NEARLY = 10, 0.9

_Step = tuple[list[int], float]  # the columns that entered, and the loss after that


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `Posterior.select`. It unpacks into its first three attributes.

    Attributes:
        names: The columns chosen, in the order they entered. A factor's enter together, as do
            those of an `s(x)` or an `(x | g)`.
        beta: A coefficient for every column, in the user's units: 0 for those left out. With
            several predictors, a row of them, which for a multinomial model sums to 0.
        intercept: The intercept that goes with them.
        size: How many were chosen, counting a factor as one.
        loss: Their squared distance from the posterior mean's fit, in the units of `tolerance`.
        path: The forward search, to some way past that size. It has the `size` and the `loss`
            after each step, and the name of what `entered`.
        fdr: If they were chosen by it, the expected share of nulls among those discovered.
    """

    __module__ = "jbridge"

    names: tuple[str, ...]
    beta: np.ndarray
    intercept: Any
    size: int
    loss: float
    path: dict[str, np.ndarray]
    _posterior: Any = None  # the `Posterior`, which imports this
    fdr: float | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.names, self.beta, self.intercept))

    def __repr__(self) -> str:
        modelled = description.modelled_class(self._posterior._problem) if self._posterior else ""
        text = "Selection(names={!r}, beta={!r}, intercept={!r})".format(*self)
        return text + f" for class {modelled}" * bool(modelled)

    def predict(
        self, X: Any = None, *, offset: Any = None, new_levels: str = "error", **keywords: Any
    ) -> np.ndarray:
        """`Posterior.predict`, at these coefficients. X needs all the columns that were fitted.

        The family's parameters are at their means, and an unseen level's own effect is 0.
        """
        if self._posterior is None:
            raise ValueError("This selection has no model to predict with. Call select again.")
        record, problem = self._posterior._record, self._posterior._problem
        rows = new_rows.to_predict(record, X, offset, keywords, new_levels)
        draws = draws_for(record, rows, is_drawn=False)
        point = {name: x.mean(axis=(0, 1), keepdims=True) for name, x in draws.items()}
        own = {"beta": self.beta[None, None], "intercept": np.array([[self.intercept]])}
        own = evaluation.with_level(problem, own)
        is_chosen = np.array([self.beta[list(each.siblings)].any() for each in rows.unseen], bool)
        unseen = (point["beta"][0, 0, problem.width :].T * is_chosen).T
        beta = np.concatenate([self.beta, unseen])[None, None]
        return prediction.mean(problem, point | own | {"beta": beta}, rows)


def select(
    posterior: Any, tolerance: float, size: int | None, fdr: float | None = None
) -> Selection:
    problem, draws = posterior._problem, draws_for(posterior._record)
    data, scaling, width = problem.data.present.widened(), problem.scaling, problem.width
    weights = _row_weights(problem, data, draws)
    root = np.sqrt(weights)
    # Taking a dense design's centre out first saves precision. A sparse one must stay sparse.
    centre = scaling.x_centre * isinstance(data.X, np.ndarray)
    factors = list(data.encoding.factors().values())
    centre[[j for span in factors if len(span) > projection.WIDE for j in span]] = 0
    bars = [range(x.min(), x.max() + 1) for _, x in problem.by_level if np.ptp(x) == x.size - 1]
    factors = [x for x in factors if not any(x.start in bar for bar in bars)]
    factors += [*bars, *problem.curves.values()]
    X = (data.X - centre if centre.any() else data.X) * root[:, None]
    pseudo, free = pseudo_rows(data, scaling, projection.WIDE)
    pseudo *= np.sqrt(weights.sum())
    rows = Stacked(X if isinstance(X, np.ndarray) else X.tocsc(), pseudo.tocsc())

    # A family's own level is uncertain in a way that makes up for the average row's.
    if capabilities.has_own_intercept(problem.family):
        average_row = data.emphasis @ data.X / data.emphasis.sum()
        levels = np.moveaxis(draws["beta"], 2, -1) @ average_row
        draws = draws | {"intercept": (draws["intercept"] + levels).mean(axis=(0, 1)) - levels}
    # From here on there is a column for each predictor.
    is_softmax = capabilities.is_softmax(problem.family)
    draws = _as_contrasts(draws) if is_softmax else draws
    beta = draws["beta"].reshape(*draws["beta"].shape[:3], -1)
    centre_beta, plain = (
        beta.mean(axis=(0, 1)),
        data.rows._replace(offset=0 * data.offset, imputer=None),
    )
    mean = evaluation.mean_predictor(draws, plain).reshape(len(root), -1)
    variance = np.concatenate([x.var(axis=1) for _, x in evaluation.predictors(draws, plain)])
    losses = weights @ variance.reshape(mean.shape) + _spread(beta, pseudo, free)
    # Predictors need not share their units, so each is measured by its own uncertainty.
    scales = np.ones(len(losses)) if is_softmax else np.sqrt(losses / losses.mean())
    unit = losses.sum()
    allowed_loss = tolerance * unit if size is None and fdr is None else -np.inf
    target = np.vstack([root[:, None] * mean, pseudo @ centre_beta]) / scales
    has_level = problem.has_level
    constant = np.r_[root, np.zeros(pseudo.shape[0])][:, None][:, :has_level]
    constant = np.hstack([constant, np.pad(free, ((len(root), 0), (0, 0)))])

    if fdr is None:
        search = _add_terms(rows, constant, target, factors, problem, problem.unshrunk)
        steps, count = _search(search, problem, allowed_loss, size)
    else:
        wanted, fdr = _discovered(posterior._record, fdr)
        steps, count = _follow(_add_terms(rows, constant, target, factors, problem, wanted), wanted)
    terms = [term for term, _ in steps[1 : count + 1]]
    while True:
        chosen = [j for term in terms for j in term]
        coefficients, loss, costs = projection.least_squares(rows, terms, constant, target)
        # A column that entered early may have been standing in for later ones.
        costs = [
            np.inf if set(term) & set(problem.unshrunk) else cost
            for term, cost in zip(terms, costs, strict=True)
        ]
        if not terms or loss + min(costs) > allowed_loss:
            break
        del terms[np.argmin(costs)]

    if size is None and fdr is None and problem.shrinks and not set(chosen) - set(problem.unshrunk):
        warn(
            "select chose no shrunk column: what they add to the fit is small beside the "
            "posterior's uncertainty. A lower tolerance would keep some."
        )
    beta, shape = np.zeros_like(centre_beta), capabilities.predictor_shape(problem.family)
    coefficients = coefficients * scales
    beta[chosen] = coefficients[: len(chosen)]
    level = coefficients[len(chosen) :][:has_level].sum(axis=0) - centre @ beta
    # A discovery that those before it determine is named, though it adds nothing to the fit.
    names = tuple(data.encoding.names[j] for j in dict.fromkeys(chosen if fdr is None else wanted))
    sources = {span.start: name for name, span in data.encoding.spans()}
    sources |= {span.start: term for term, span in problem.curves.items()}
    entered = [sources.get(term[0], "") if term else "" for term, _ in steps]
    losses = np.array([each for _, each in steps]) / unit
    path = {"size": np.arange(len(steps)), "loss": losses, "entered": np.array(entered)}
    beta, level = beta.reshape(width, *shape), level if shape else float(level[0])
    return Selection(names, beta, level, len(terms), float(loss / unit), path, posterior, fdr)


def _spread(beta: np.ndarray, pseudo: Any, free: np.ndarray) -> np.ndarray:
    """For each predictor, a draw's mean squared distance from the mean, on the pseudo rows."""
    centre, total = beta.mean(axis=(0, 1)), np.zeros(beta.shape[-1])
    for chain in beta:
        moved = pseudo @ (chain - centre).swapaxes(0, 1).reshape(len(centre), -1)
        squares = (moved**2).sum(axis=0) - ((free.T @ moved) ** 2).sum(axis=0)
        total += squares.reshape(len(chain), -1).mean(axis=0)
    return total / len(beta)


def _search(
    steps: Iterator[_Step], problem: Problem, allowed_loss: float, size: int | None
) -> tuple[list[_Step], int]:
    """The steps of the path, and how many after the first are taken."""
    path, needed = [], {j for j in problem.unshrunk if problem.scaling.kept[j]}
    for term, loss in steps:
        path.append((term, loss))
        needed -= set(term)
        if needed and len(path) - 1 == size:
            raise ValueError(f"size is {size}, but the unshrunk columns are more, and always kept.")
        if not needed and (loss <= allowed_loss or len(path) - 1 == size):
            break
    count = len(path) - 1
    if size is not None and count < size:
        raise ValueError(f"size is {size}, but X has only {count} independent columns to choose.")
    return path + list(itertools.islice(steps, _FURTHER_STEPS)), count


def _discovered(record: Record, fdr: float) -> tuple[list[int], float]:
    """The columns to keep, with those that are always in ahead, and the discoveries' own rate."""
    problem, kept = record.problem, np.flatnonzero(record.problem.scaling.kept)
    found, rate = inclusion.discoveries(record, fdr)
    optional = [j for term in inclusion.optional_terms(problem) for j in term]
    columns = [*np.setdiff1d(kept, optional).tolist(), *(j for term in found for j in term)]
    # A centred product is made of its factors too.
    for factor, product, _ in problem.scaling.shears:
        if factor < len(kept) and kept[product] in columns and kept[factor] not in columns:
            columns.append(int(kept[factor]))
    spans = [x for x in problem.data.encoding.factors().values() if not set(x).isdisjoint(columns)]
    return list(dict.fromkeys([*columns, *(j for span in spans for j in span)])), rate


def _follow(steps: Iterator[_Step], wanted: list[int]) -> tuple[list[_Step], int]:
    """As `_search`, for steps that take those columns first."""
    path, known = [next(steps)], set(wanted)
    for step in steps:
        path.append(step)
        if known.isdisjoint(step[0]):
            return path + list(itertools.islice(steps, _FURTHER_STEPS - 1)), len(path) - 2
    return path, len(path) - 1


def _as_contrasts(draws: Draws) -> Draws:
    """What all classes share changes no probability."""
    return draws | {
        x: draws[x] - draws[x].mean(axis=-1, keepdims=True) for x in ("beta", "intercept")
    }


def _row_weights(problem: Problem, data: Data, draws: Draws) -> np.ndarray:
    family = problem.present_family()
    if not family.gives("information"):
        return data.emphasis
    # A change in a logit, say, matters least where y is nearly certain.
    typical = {x.name: np.median(draws[x.name], axis=(0, 1)) for x in family.parameters()}
    mean = prediction.mean(problem, draws, data.rows)
    return data.weights * capabilities.information(family, mean, typical | data.per_row)


def _add_terms(
    rows: Stacked,
    constant: np.ndarray,
    target: np.ndarray,
    factors: list[range],
    problem: Problem,
    first: Sequence[int],
) -> Iterator[_Step]:
    """Forward selection of columns and whole factors: those `first`, then by gain for each column.

    The chosen columns span the `levels` of the wide factors, and a `basis` that is off those.
    """
    basis = constant / np.linalg.norm(constant, axis=0)
    residual, along = target - basis @ (basis.T @ target), rows.correlate(basis)
    lengths = (rows.X**2).sum(axis=0) + (rows.pseudo**2).sum(axis=0)
    wide = [span for span in factors if len(span) > projection.WIDE]
    grams = {span: rows.gram(span) for span in factors if span not in wide}
    narrow = np.delete(np.arange(problem.width), [j for span in wide for j in span])
    levels, inside = Levels(rows, []), np.zeros(problem.width)
    joined = {span: Levels(rows, span) for span in wide}
    shears = problem.scaling.shear_matrix()
    is_open, terms = problem.scaling.kept.copy(), list[list[int]]()
    while True:
        yield terms[-1] if terms else [], float((residual**2).sum())
        outside, pulls = lengths - inside - (along**2).sum(axis=1), rows.correlate(residual)
        is_open &= outside > _COLLINEAR * lengths
        waiting = [j for j in first if is_open[j]]
        if not is_open.any():
            return
        gains = (pulls**2).sum(axis=1) / np.where(is_open, outside, 1)
        for span in (span for span in factors if is_open[span].any()):
            if span in grams:
                gain = projection.quadratic(grams[span] - along[span] @ along[span].T, pulls[span])
            else:
                gain = joined[span].gain(residual, basis)
            gains[span] = gain / len(span)
        best = waiting[0] if waiting else int(np.argmax(np.where(is_open, gains, -1)))
        # Far from its origin, a product is nearly a multiple of its factor, which is the plainer.
        plainer = [j for j in shears[:, [best]].nonzero()[0].tolist() if is_open[j]]
        if not waiting and plainer and gains[plainer].max() > _NEARLY * gains[best]:
            best = plainer[np.argmax(gains[plainer])]
        term = next((span for span in factors if best in span), range(best, best + 1))
        terms.append(list(term))
        is_open[term] = False
        if term in joined:
            levels = joined.pop(term)
            joined = {span: Levels(rows, [*levels.places, *span]) for span in joined}
            grams = {span: rows.gram(span) - levels.gram_inside(span) for span in grams}
            inside[narrow] = levels.lengths_inside(narrow)
            directions, basis, along = basis, basis[:, :0], along[:, :0]
            residual = levels.without(residual)
        else:
            directions = rows.columns(terms[-1])
        for _ in range(2):  # once leaves rounding error along the basis
            directions = levels.without(directions)
            directions = np.linalg.qr(directions - basis @ (basis.T @ directions))[0]
        basis, along = (
            np.hstack([basis, directions]),
            np.hstack([along, rows.correlate(directions)]),
        )
        residual = residual - directions @ (directions.T @ residual)
