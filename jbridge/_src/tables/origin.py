"""How a fit's inputs were got from the user's frame, so that new rows are got in the same way."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from jbridge._src.tables import frames
from jbridge._src.tables.formulas.formula import Formula


class FormulaCall(NamedTuple):
    """A formula as the user gave it, and the names that it can see."""

    text: str
    context: Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Origin:
    named: tuple[tuple[str, str], ...] = ()  # each input that was given as a column's name
    dropped: tuple[int, ...] = ()  # the rows that were given a weight of 0 for a missing value
    formula: Formula | None = None
    is_survey: bool = False  # whether the weights were a survey's, before they were scaled

    @property
    def has_intercept(self) -> bool:
        """False if a formula removes it."""
        return self.formula is None or self.formula.has_intercept

    @property
    def supplies(self) -> set[str]:
        """The inputs that came from the frame."""
        return {*dict(self.named), *(self.formula.supplies if self.formula else ())}

    def new_inputs(self, X: Any, inputs: dict[str, Any]) -> dict[str, Any]:
        """Those that are None come from the same columns as before, if X has them."""
        has_text = any(isinstance(x, str) for x in inputs.values())
        if not (self.named or has_text) or (table := frames.as_table("X", X)) is None:
            return inputs
        known = {name: x for name, x in self.named if table.has(x) and name in inputs}
        inputs = inputs | {name: x for name, x in known.items() if inputs[name] is None}
        return inputs | {
            name: table.named(x).retitled(name)
            for name, x in inputs.items()
            if isinstance(x, str) and table.has(x)
        }
