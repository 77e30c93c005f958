"""Tying a table's times that differ only by rounding. It is done once, as the table is read."""

import dataclasses
from typing import Any

from jbridge._src.core import rounding
from jbridge._src.tables import frames
from jbridge._src.tables.data import Data
from jbridge._src.tables.origin import Origin


def with_ties(
    data: Data, names: tuple[str, ...], origin: Origin, X: Any, inputs: dict[str, Any]
) -> Data:
    """`names` are of y and row keywords. Those not in `inputs` came from X, by `origin`."""
    times = {name: x for name, x in ({"y": data.y} | data.per_row).items() if name in names}
    if not times:
        return data
    epsilon = _epsilon(origin, X, {name: inputs.get(name) for name in times}, len(data.y))
    times = rounding.tied(times, epsilon, data.counts > 0)
    y = times.pop("y", data.y)
    return dataclasses.replace(data, y=y, per_row=data.per_row | times, y_epsilon=epsilon)


def _epsilon(origin: Origin, X: Any, inputs: dict[str, Any], num_rows: int) -> float:
    sources = []
    for name, x in origin.new_inputs(X, inputs).items():
        if x is not None:
            sources.append(frames.each_row(name, x, num_rows))
        elif name == "y" and origin.formula and (table := frames.as_table("X", X)):
            sources += map(table.named, filter(table.has, origin.formula.responses))
    return rounding.epsilon_of(*(each.values for each in sources))
