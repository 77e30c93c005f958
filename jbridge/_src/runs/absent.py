"""In a loaded run, what is left of the user's own code: enough to describe it and recognise it."""

import dataclasses
from typing import Any

import numpy as np

from jbridge._src.protocols.parameter import Parameter


class AbsentFunction:
    """In a loaded run, what is left of a prior that was a function: its name and a few values."""

    def __init__(self, name: str, values: np.ndarray) -> None:
        self.__name__, self.values = name, values

    def __repr__(self) -> str:
        return f"<function {self.__name__}, not saved>"

    def __call__(self, x: Any) -> Any:
        raise ValueError(f"The function {self.__name__} was not saved. Pass it to jbridge.load.")


@dataclasses.dataclass(frozen=True, eq=False)
class Absent:
    """A family, a prior or a sampler. Whatever needs more than this says how to supply it."""

    keyword: str
    name: str
    text: str
    saved: dict[str, Any]  # as in the file's header
    values: np.ndarray
    declared: tuple[Parameter, ...] = ()

    is_built_in = False
    class_kind = eta_units = None  # not saved

    def __repr__(self) -> str:
        return self.text

    def parameters(self) -> tuple[Parameter, ...]:
        return self.declared

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(map(str, range(sum(self.saved.get("class_shape", ())))))

    def gives(self, method: str) -> bool:
        return False


def require_present(*parts: Any, **keywords: Any) -> None:
    names = [part.keyword for part in parts if isinstance(part, Absent)]
    names += [name for name, x in keywords.items() if isinstance(x, AbsentFunction)]
    if names:
        raise ValueError(
            "This needs your own functions and objects, which a file does not hold. Pass them "
            f"again: jbridge.load(path, {', '.join(f'{name}=...' for name in names)})."
        )
