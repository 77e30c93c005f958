"""What families, priors and moves share: each is an immutable pytree that can say what it gives."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax


class UnsuitableError(ValueError, TypeError):
    """An object lacks a method, or was given a keyword that it does not take."""


@dataclass_transform(frozen_default=True)
class Part:
    """A subclass is a frozen dataclass and a pytree, with no decorator.

    Its fields are traced, except text, plain functions, and those with `metadata={"static": True}`.
    """

    name: ClassVar[str]
    _required: ClassVar[
        tuple[str, ...]
    ] = ()  # the methods that it must give. Each protocol sets it

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        del (
            cls.__setattr__,
            cls.__delattr__,
        )  # ours says more, and a user's own decorator is harmless
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(
            f"{type(self).__name__} is immutable. Declare {name} as a field, as in a dataclass, "
            "and change it with dataclasses.replace."
        )

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def gives(self, method: str) -> bool:
        """Whether it has a method of its own, in place of any that its protocol has."""
        owner = next((cls for cls in type(self).__mro__ if method in vars(cls)), Part)
        return "_required" not in vars(owner)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fixed = {x.name for x in dataclasses.fields(self) if x.metadata.get("static")}  # type: ignore[arg-type]
        fields = fields_of(self)
        traced = {name: x for name, x in fields.items() if name not in fixed and not _is_code(x)}
        static = tuple(item for item in fields.items() if item[0] not in traced)
        return list(traced.values()), (tuple(traced), static)

    @classmethod
    def _unflatten(cls, layout: tuple[Any, ...], leaves: Any) -> Self:
        part = object.__new__(cls)
        vars(part).update(layout[1], **dict(zip(layout[0], leaves, strict=True)))
        return part


def fields_of(part: Any) -> dict[str, Any]:
    return {each.name: getattr(part, each.name) for each in dataclasses.fields(part)}


def why_lacking(part: Any, method: str) -> str:
    """A part that wraps others may say which of them lacks it, in `why_absent(method)`."""
    reason = part.why_absent(method) if hasattr(part, "why_absent") else None
    return reason or f"{type(part).__name__} has no method {method}()"


def lacks(part: Any, method: str, need: str = "this needs", advice: str = "") -> UnsuitableError:
    return UnsuitableError(f"{why_lacking(part, method)}, which {need}. {advice}".strip())


def require_method(part: Part, method: str, need: str, advice: str = "") -> None:
    if not part.gives(method):
        raise lacks(part, method, need, advice)


def _is_code(value: Any) -> bool:
    is_function = callable(value) and jax.tree_util.all_leaves([value])
    return is_function or isinstance(value, str)


P = TypeVar("P", bound=Part)


def require_part(keyword: str, value: Any, protocol: type[P]) -> P:
    """`value`, if it follows the protocol."""
    if isinstance(value, type) and issubclass(value, protocol):
        raise UnsuitableError(f"{keyword} is a class. Pass an instance: {value.__name__}().")
    is_subclass = isinstance(value, protocol)
    has: Callable[[str], bool] = value.gives if is_subclass else lambda name: hasattr(value, name)
    absent = " and ".join(f"{name}()" for name in protocol._required if not has(name))
    if absent or not is_subclass:
        raise UnsuitableError(
            f"{keyword} must be an instance of a subclass of jbridge.{protocol.__name__}, but "
            f"{type(value).__name__} {f'has no method {absent}' if absent else 'is not one'}."
        )
    return value
