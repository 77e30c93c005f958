"""How a prior finds the user's columns in the scaled design."""

from typing import Any

import numpy as np

from jbridge._src.core.placement import Listing, Placement
from jbridge._src.design.scaling import Scaling
from jbridge._src.tables.encoding import Encoding


def placement_of(
    encoding: Encoding,
    scaling: Scaling,
    predictors: tuple[Any, ...] = (),
    guarded: tuple[int, ...] = (),
) -> Placement:
    """Values may be listed by the design's columns or by the table's.

    Each column that is `guarded` has a second coefficient, after all the others.
    """
    width, spans = len(encoding.names), encoding.factors()
    starts = {span.start: name for name, span in spans.items()}
    firsts = {starts[start]: width + i for i, (start, _) in enumerate(scaling.factors)}
    first_names = {f"{name}[{encoding.levels[name][0]}]": j for name, j in firsts.items()}
    factors = {x: [*span, *[firsts.get(x, 0)] * (x in firsts)] for x, span in spans.items()}

    def find(key: Any) -> Any:
        if isinstance(key, str) and (key in factors or key in first_names):
            return factors.get(key) or [first_names[key]]
        return encoding.places([key])

    listings = [Listing((width,), np.append(np.arange(width), np.full(len(firsts), -1)))]
    if spans:
        sources = np.empty(width + len(firsts), int)
        for i, (name, span) in enumerate(encoding.spans()):
            sources[factors.get(name, span)] = i
        listings.append(Listing((len(encoding.sources),), sources))
    owners = np.append(np.flatnonzero(scaling.kept), np.array([*firsts.values(), *guarded], int))
    names, columns = (*encoding.names, *first_names), tuple(map(np.array, factors.values()))
    return Placement(owners, width, tuple(listings), find, names, columns, (), predictors)
