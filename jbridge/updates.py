"""The Gibbs updates that the kernels are made of, for building sweeps of your own.

Each is a pure function of `(key, model, position)`. The hyperparameter updates integrate the
local latents out, so draw those after them, and use them at once:

>>> from jbridge import updates
>>> def sweep(key, model, position):
...     keys = jax.random.split(key, 5)
...     position, _ = updates.update_alpha(keys[0], model, position)
...     position, _ = updates.update_nu(keys[1], model, position)
...     position, _ = updates.update_noise(keys[2], model, position)
...     precision = updates.draw_local_precision(keys[3], model, position)
...     return updates.update_beta(keys[4], model, position, precision)
>>> model = jbridge.linear_model([[1.0], [2.0], [3.0]], [1.0, 2.5, 2.5])
>>> start = jbridge.initial_position(jax.random.key(0), model)
>>> position, info = jax.jit(sweep)(jax.random.key(1), model, start)
>>> int(info.failure)
0

`init_prior`, `update_prior` and `draw_prior_precision` take a prior and any array of coefficients
in place of a model.
"""

from jbridge._src.samplers.updates import (
    draw_bound,
    draw_local_precision,
    update_alpha,
    update_beta,
    update_beta_in_box,
    update_noise,
    update_nu,
    update_tau,
)
from jbridge._src.samplers.without_data import draw_prior_precision, init_prior, update_prior

__all__ = [
    "draw_bound",
    "draw_local_precision",
    "draw_prior_precision",
    "init_prior",
    "update_alpha",
    "update_beta",
    "update_beta_in_box",
    "update_noise",
    "update_nu",
    "update_prior",
    "update_tau",
]
