"""How the library asks a family or a prior for something that it need not have."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Hook = Callable[Concatenate[Any, Arguments], Result]


def hook(default: Hook[Arguments, Result]) -> Hook[Arguments, Result]:
    """Use the part's own method or attribute of this name, or else the decorated function."""

    @functools.wraps(default)
    def call(part: Any, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not hasattr(part, default.__name__):
            return default(part, *arguments, **keywords)
        own: Any = getattr(part, default.__name__)
        return own(*arguments, **keywords) if callable(own) else own

    vars(call)["is_hook"] = True  # by which a test finds them all in the manual
    return call
