"""Tables that compare coefficients, or the predictions for two sets of rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jbridge._src.errors import checks
from jbridge._src.posterior import (
    contrast_weights,
    description,
    new_levels,
    new_rows,
    prediction,
    probing,
    ratios,
    tails,
)
from jbridge._src.posterior.summary import Summary
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Rows, read_number


def of_coefficients(
    record: Record, weights: Any, prob: float, is_ratio: bool, reference: Any
) -> Summary:
    problem = record.problem
    draws, compared = ratios.against(problem, reference, _combination(record, weights))
    left_out = compared + ratios.without_ratio(problem) if is_ratio else compared
    draws = np.exp(draws) if is_ratio else draws
    named = ratios.by_label("contrast", draws, problem.predictor_labels, left_out)
    notes = description.describe_classes(problem) + [f"Against class {x!r}" for x in compared]
    return Summary(named, prob, notes, list(named), is_ratio)


def of_predictions(
    record: Record,
    tables: list[Any],
    inputs: dict[str, Any],
    unseen: str,
    prob: float,
    is_ratio: bool,
) -> Summary:
    """`inputs` are the weights, the offset and the row keywords. `unseen` is `new_levels=`."""
    problem, sets, each_input = record.problem, [], contrast_weights.for_each_set(inputs)
    for X, given in zip(tables, each_input, strict=True):
        keywords = {name: x for name, x in given.items() if name not in ("weights", "offset")}
        sets.append(new_rows.to_predict(record, X, given["offset"], keywords, unseen))
    are_fitted = contrast_weights.are_fitted(problem, tables, sets)
    sets = _with_gaps_shared(record, *sets)
    one, other = (
        _average_mean(record, rows, contrast_weights.counts(record, X, rows, given, are_fitted))
        for X, given, rows in zip(tables, each_input, sets, strict=True)
    )
    lacks_mean = not is_ratio and any(probing.log_links(problem, record.draws))
    lacks_mean = lacks_mean and bool(tails.is_dominated(np.reshape([one, other], (2, -1))).any())
    draws = one / other if is_ratio else one - other
    named = ratios.by_label("contrast", draws, problem.data.classes or ())
    notes = description.describe_classes(problem)
    return Summary(named, prob, notes, list(named), is_ratio, _lacks_mean=lacks_mean)


def _combination(record: Record, weights: Any) -> np.ndarray:
    """Σ weight × coefficient. A factor's first level may be named, and its coefficient is 0."""
    if not isinstance(weights, Mapping) or not weights:
        raise TypeError(
            'contrast takes weights by name, such as {"site[b]": 1, "site[c]": -1}, or two sets of '
            f"rows, but was given {weights!r}."
        )
    encoding, draws = record.problem.data.encoding, record.draws
    firsts = {f"{name}[{encoding.levels[name][0]}]" for name in encoding.references()}
    total = np.zeros(draws["intercept"].shape)
    for name, weight in weights.items():
        weight = read_number(f"The weight of {name!r}", weight, checks.is_finite, "finite")
        if name == "intercept" and name not in encoding.names:
            total += weight * draws["intercept"]
        elif name not in firsts:
            total += weight * draws["beta"][:, :, encoding.place(name)]
    return total


def _with_gaps_shared(record: Record, one: Rows, other: Rows) -> list[Rows]:
    """A gap that both sets have is one unknown, so it must not follow what was changed."""
    if one.gaps is None or other.gaps is None or len(one.gaps) != len(other.gaps):
        return [one, other]
    is_shared, width = (one.gaps & other.gaps).any(axis=0), record.problem.width
    if not is_shared.any():
        return [one, other]
    is_changed = ((one.X[:, :width] != other.X[:, :width]) | (one.gaps != other.gaps)).any(axis=0)
    for name, span in record.problem.data.encoding.spans():
        is_changed[span] = is_changed[span].any()
        if (is_changed & is_shared)[span].any():
            raise ValueError(
                f"The two sets differ in {name!r}, but some rows lack it in both, so its change "
                "there is unknown. Leave those rows out, or fill them in."
            )
    return [x._replace(ignored=one.ignored | other.ignored | is_changed) for x in (one, other)]


def _average_mean(record: Record, rows: Rows, counts: np.ndarray) -> np.ndarray:
    """For each draw, the average over rows of what `predict` averages over draws."""
    blocks = prediction.means(record.problem, new_levels.draws_for(record, rows), rows)
    shares = counts / counts.sum()
    counted = ((shares[block], each, shares[block] > 0) for block, each in blocks)  # not NaN
    total = sum(np.tensordot(own[rows], each[rows], 1) for own, each, rows in counted)
    return np.reshape(total, (*record.shape, *np.shape(total)[1:]))
