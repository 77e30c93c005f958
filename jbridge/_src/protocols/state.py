"""What a kernel takes and returns: a state, and a report."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import failures
from jbridge._src.failures import Failure
from jbridge._src.pytree import pytree, static

_NO_FAILURE = np.int32(Failure.NONE)


class _Released(NamedTuple):
    failure: Array
    acceptance_rate: dict[str, Array]
    residual: Array | None
    latents: dict[str, Array]


@jax.tree_util.register_pytree_with_keys_class
class Info(_Released):
    """What happened in a sweep, or in one move.

    Attributes:
        failure: A `jbridge.Failure` code; 0 if all went well.
        acceptance_rate: For each Metropolis step that ran, its mean acceptance probability.
        residual: With `solver="cg"`, the worst solve's root mean square residual, in prior sds.
        latents: What `record=` can keep: the triangle sampler's `"omega"` and `"component"`.
        counts: Events that a move counts. A draw has the total since the draw before.
        moves: For a sweep, each move's own `Info`, by the move's name.
    """

    # Attributes and not items, so that an Info still unpacks into four.
    counts: dict[str, Array]
    moves: dict[str, "Info"]

    def __new__(
        cls,
        failure: Any = _NO_FAILURE,
        acceptance_rate: Any = None,
        residual: Any = None,
        latents: Any = None,
        counts: Any = None,
        moves: Any = None,
    ) -> Self:
        tables: Any = [{} if x is None else x for x in (acceptance_rate, latents, counts, moves)]
        return cls.tree_unflatten(None, (failure, tables[0], residual, *tables[1:]))

    def _replace(self, **changes: Any) -> "Info":
        return Info(**self._asdict() | vars(self) | changes)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, counts={self.counts}, moves={self.moves})"

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        names = (*self._fields, "counts", "moves")
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        *items, counts, moves = children
        info = tuple.__new__(cls, items)
        info.counts, info.moves = counts, moves
        return info

    @classmethod
    def _make(cls, items: Any) -> Self:  # type: ignore[override]
        return cls(*items)


@pytree
class State:
    """The state of a chain. No latent variable is in it unless a move can tell when it is stale.

    Attributes:
        position: The sampled parameters.
        step_size: By name. A kernel never changes them; warm-up tunes them.
        sweep: How many sweeps have been run.
        memory: What the moves keep between sweeps, by name. A move sees only its own.
    """

    position: dict[str, Array]
    step_size: dict[str, Array]
    sweep: Array
    memory: dict[str, Any] = dataclasses.field(default_factory=dict)
    maker: str = static(default="", repr=False)  # the name of the sampler
    # The user's sampler, so that going on from a run never falls back on a built-in one.
    custom: Any = static(default=None, repr=False)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def _asdict(self) -> dict[str, Any]:
        return {"position": self.position, "step_size": self.step_size, "sweep": self.sweep}

    def __iter__(self) -> Iterator[Any]:
        return iter(self._asdict().values())

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"custom": self.custom and True}  # a kernel may not pickle


def merge(*infos: Info) -> Info:
    """One report for steps that ran in this order."""

    def union(field: str) -> dict[str, Any]:
        return {name: x for info in infos for name, x in getattr(info, field).items()}

    residuals = [info.residual for info in infos if info.residual is not None]
    return Info(
        failures.first(*(info.failure for info in infos)),
        residual=jax.tree.reduce(jnp.maximum, residuals) if residuals else None,
        **{field: union(field) for field in ("acceptance_rate", "latents", "counts", "moves")},
    )
