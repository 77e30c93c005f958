"""Tuning the moves' step sizes by blackjax's dual averaging, during warm-up only."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Tuners = dict[str, Any]


def _dual_averaging() -> Any:
    # Imported here because importing blackjax starts a JAX backend.
    from blackjax.optimizers.dual_averaging import dual_averaging

    return dual_averaging()


def init(step_size: dict[str, Array]) -> Tuners:
    # The tuner leans towards ten times its argument, which suits HMC but not a random walk.
    return {
        name: jax.tree.map(
            lambda x, size=size: jnp.asarray(x, size.dtype),
            _dual_averaging()[0](size / 10)._replace(log_x=jnp.log(size)),
        )
        for name, size in step_size.items()
    }


def update(
    tuners: Tuners,
    step_size: dict[str, Array],
    acceptance_rate: dict[str, Array],
    targets: dict[str, float],
    remaining: Array,
) -> tuple[Tuners, dict[str, Array]]:
    """Adapt if `remaining` warm-up sweeps, this one included, are left; freeze on the last."""
    tuners, step_size = dict(tuners), dict(step_size)
    for name in sorted(set(step_size) & set(acceptance_rate) & set(targets)):
        _, step, final = _dual_averaging()
        tuners[name] = step(tuners[name], targets[name] - acceptance_rate[name])
        tuned = jnp.where(remaining == 1, final(tuners[name]), jnp.exp(tuners[name].log_x))
        # It grows without limit if every step is accepted.
        tuned = jnp.minimum(tuned, float(jnp.finfo(tuned.dtype).max) ** 0.5)
        step_size[name] = jnp.where(remaining > 0, tuned, step_size[name])
    return tuners, step_size
