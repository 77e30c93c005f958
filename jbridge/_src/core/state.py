"""What a kernel takes and returns: a state, and a report."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.errors import failures
from jbridge._src.errors.failures import Failure
from jbridge._src.xla.pytree import pytree, static


@pytree
class Info:
    """What happened in a sweep, or in one move.

    Attributes:
        failure: A `jbridge.Failure` code; 0 if all went well.
        acceptance_rate: For each Metropolis step that ran, its mean acceptance probability.
        residual: With `solver="cg"`, the worst solve's root mean square residual, in prior sds.
        latents: What `record=` can keep, such as the triangle sampler's `"omega"`.
        counts: Events that a move counts. A draw has the total since the draw before.
        moves: For a sweep, each move's own `Info`, by the move's name.
    """

    failure: Any = np.int32(Failure.NONE)
    acceptance_rate: dict[str, Array] = dataclasses.field(default_factory=dict)
    residual: Array | None = None
    latents: dict[str, Array] = dataclasses.field(default_factory=dict)
    counts: dict[str, Array] = dataclasses.field(default_factory=dict)
    moves: dict[str, "Info"] = dataclasses.field(default_factory=dict)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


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
