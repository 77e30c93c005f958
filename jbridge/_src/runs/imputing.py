"""Which of a table's columns the model for X has, and as what."""

import numpy as np

from jbridge._src.design.scaling import Scaling
from jbridge._src.model.gaps import Impute
from jbridge._src.tables.data import Data

_MAX_LEVELS = 20  # of a factor with no gaps. One with more is left out, since it would be slow
_MAX_BINARY = 50  # columns of two values. More are taken as measurements, as genotypes usually are


def scaled_with_gaps(data: Data, scaling: Scaling, more: np.ndarray | None = None) -> np.ndarray:
    assert data.gaps is not None
    return scaling.design(np.where(data.gaps, np.nan, data.X[:]), more)


def model_for_X(
    data: Data, scaling: Scaling, width: int, left_out: list[int]
) -> tuple[Impute, np.ndarray]:
    """For a scaled design of that width; and the sums of its columns that give each smooth's x.

    `left_out` are the table's columns that are random effects or curves.
    """
    data, encoding, places = data.present, data.encoding, np.cumsum(scaling.kept) - 1
    assert data.gaps is not None
    firsts = {start: places[-1] + 1 + i for i, (start, _) in enumerate(scaling.factors)}
    is_free = scaling.kept & ~np.isin(range(len(places)), left_out)
    is_free[np.flatnonzero(scaling.kept)[[x.product for x in scaling.shears]]] = False
    factors: list[list[int | None]] = []
    for name, span in encoding.factors().items():
        is_needed = len(span) < _MAX_LEVELS or data.gaps[:, span.start].any()
        if is_needed and not set(span) & set(left_out):
            own = places[span][is_free[span]].tolist()
            has_all = name in encoding.random and len(own) == len(span)
            factors += [own if has_all else [firsts.get(span.start), *own]] * bool(own)
        is_free[span] = False
    seen = np.where(data.gaps, np.nan, data.X)[:, is_free]
    is_end = (seen == np.nanmin(seen, axis=0)) != (seen == np.nanmax(seen, axis=0))
    binary = places[is_free][(is_end | np.isnan(seen)).all(axis=0)].tolist()
    factors += [[None, j] for j in binary if len(binary) <= _MAX_BINARY]
    used = {*places[is_free].tolist(), *(j for each in factors for j in each)}

    knots = data.origin.formula.smooths if data.origin.formula else {}
    sums = np.zeros((width, len(knots)))
    for own_sum, (term, points) in zip(sums.T, knots.items(), strict=True):
        columns = np.array(encoding.places(term))
        own_sum[places[columns]] = points * scaling.x_scale[columns] * scaling.kept[columns]
    return Impute(factors, [j for j in range(width) if j not in used]), sums
