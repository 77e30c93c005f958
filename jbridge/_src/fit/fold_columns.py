"""The options that pick or list columns, carried over to a fold that lacks some of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jbridge._src.core.distributions import Normal
from jbridge._src.core.part import fields_of
from jbridge._src.core.placement import Placement, as_list, is_by_column
from jbridge._src.core.prior import Prior
from jbridge._src.tables.encoding import Encoding

_BY_COLUMN = {"relative_scale", "groups"}  # a prior's fields that have a value for each column


def for_fold(options: dict[str, Any], whole: Encoding, fold: Encoding) -> dict[str, Any]:
    """Names, places and lists are the whole table's. What is wrong there is left for `fit`."""
    if whole.names == fold.names:
        return options
    match, result = _Match(whole, fold), dict(options)
    for keyword in ("unshrunk", "confounded"):
        if options.get(keyword) is not None:
            result[keyword] = match.chosen(options[keyword])
    if isinstance(prior := options.get("unshrunk_prior"), Normal) and "unshrunk" in result:
        result["unshrunk_prior"] = match.normal(prior, options["unshrunk"], result["unshrunk"])
    if np.ndim(options.get("slab", 1)):
        result["slab"] = match.values(options["slab"])
    if isinstance(prior := options.get("prior"), Mapping):
        blocks = {name: match.block(*pair) for name, pair in prior.items()}
        result["prior"] = {name: pair for name, pair in blocks.items() if pair} or None
    elif prior is not None:
        result["prior"] = match.prior(prior)
    return result


class _Match:
    def __init__(self, whole: Encoding, fold: Encoding) -> None:
        self.whole, self.fold = whole, fold
        self.places = {name: j for j, name in enumerate(fold.names)}
        self.lost = _level_names(whole) - _level_names(fold) | {*whole.names} - {*fold.names}
        # A lone level has a column in the fold, though it may be the whole table's reference.
        numbers = {name: j for j, name in enumerate(whole.names)}
        starts = {source: span.start for source, span in whole.spans()}
        self.origins = [
            numbers.get(fold.names[j], starts.get(source, 0))
            for source, span in fold.spans()
            for j in span
        ]

    def key(self, key: Any) -> Any:
        """The fold's name or place for it, or None."""
        if isinstance(key, str):
            return None if key in self.lost else key
        return self.places.get(self.whole.names[self.whole.place(key)])

    def chosen(self, columns: Any) -> list[Any]:
        keys = map(self.key, Placement.numbered(len(self.whole.names)).keys(columns))
        return [key for key in keys if key is not None]

    def values(self, given: Any) -> Any:
        """One for each column, as a list or a dict."""
        if is_by_column(given):
            pairs = ((self.key(key), value) for key, value in given.items())
            return {key: value for key, value in pairs if key is not None}
        listed = as_list(given) if np.iterable(given) and not isinstance(given, str) else []
        return [listed[j] for j in self.origins] if len(listed) == len(self.whole.names) else given

    def normal(self, prior: Normal, before: Any, after: Any) -> Normal | None:
        old, new = self.whole.places(before), [self.origins[j] for j in self.fold.places(after)]

        def subset(given: Any) -> Any:
            if is_by_column(given) and all(self.whole.names[j] in given for j in old):
                return [given[self.whole.names[j]] for j in new]
            is_listed = np.shape(given) == (len(old),)
            return np.asarray(given)[[old.index(j) for j in new]] if is_listed else given

        return Normal(subset(prior.loc), subset(prior.scale)) if new else None

    def prior(self, prior: Prior) -> Prior:
        names = fields_of(prior).keys() & _BY_COLUMN if prior.gives("placed") else ()
        changes = {name: self.values(getattr(prior, name)) for name in names}
        return prior.replace(**changes) if changes else prior

    def block(self, columns: Any, prior: Prior) -> tuple[Any, Prior] | None:
        if columns is None or columns is ...:
            return None, self.prior(prior)
        own = self.chosen(columns)
        return (own, self.prior(prior)) if own else None


def _level_names(encoding: Encoding) -> set[str]:
    return {f"{name}[{label}]" for name, labels in encoding.levels.items() for label in labels}
