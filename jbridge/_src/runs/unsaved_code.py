"""In a loaded run, what is left of the user's own code: enough to describe it and recognise it."""

from typing import Any

import numpy as np

from jbridge._src.core.family import Family
from jbridge._src.core.parameter import Parameter
from jbridge._src.core.prior import Prior


class UnsavedFunction:
    """In a loaded run, what is left of a prior that was a function: its name and a few values."""

    def __init__(self, name: str, probed: np.ndarray) -> None:
        self.__name__, self.probed = name, probed

    def __repr__(self) -> str:
        return f"<function {self.__name__}, not saved>"

    def __call__(self, x: Any) -> Any:
        raise ValueError(f"The function {self.__name__} was not saved. Pass it to jbridge.load.")


class Unsaved:
    """A sampler, or with a subclass a family or a prior. It has only what the file says of it."""

    keyword = "sampler"  # that `load` takes it by
    saved: dict[str, Any]  # its entry in the header
    probed: np.ndarray

    def __init__(self, saved: dict[str, Any], probed: np.ndarray) -> None:
        vars(self).update(saved=saved, probed=probed, name=saved["name"])

    def __repr__(self) -> str:
        return self.saved["text"]

    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(**each) for each in self.saved["parameters"])


class UnsavedFamily(Unsaved, Family):
    keyword = "family"
    __init__, __repr__ = Unsaved.__init__, Unsaved.__repr__  # in place of a dataclass's

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(self.saved["predictors"])


class UnsavedPrior(Unsaved, Prior):
    keyword = "prior"
    __init__, __repr__ = Unsaved.__init__, Unsaved.__repr__


def require_present(*parts: Any, **keywords: Any) -> None:
    names = [part.keyword for part in parts if isinstance(part, Unsaved)]
    names += [name for name, x in keywords.items() if isinstance(x, UnsavedFunction)]
    if names:
        raise ValueError(
            "This needs your own functions and objects, which a file does not hold. Pass them "
            f"again: jbridge.load(path, {', '.join(f'{name}=...' for name in names)})."
        )
