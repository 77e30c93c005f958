"""A prior's updates for any array of coefficients, with no regression."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.builders import shorthand
from jbridge._src.core.family import Family, Values
from jbridge._src.core.inputs import Inputs, as_numbers, common_dtype
from jbridge._src.core.parameter import Position
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Prior, Setting
from jbridge._src.core.state import Info, State
from jbridge._src.model import design, rows
from jbridge._src.model.columns import Columns
from jbridge._src.model.likelihood import Likelihood
from jbridge._src.model.model import Model
from jbridge._src.model.start import start_prior
from jbridge._src.moves.hyperparameters import Hyperparameters
from jbridge._src.moves.normal_mixture import draw_local_precision
from jbridge._src.random import bits
from jbridge._src.samplers.blanking import blanked, blanked_on_failure

AnyPrior = Prior | Mapping[str, tuple[Any, Prior]]


def init_prior(key: Array, prior: AnyPrior, coefficients: Any) -> dict[str, Array]:
    """A random start for the prior's sampled parameters, near what suits these coefficients.

    Args:
        key: A JAX random key.
        prior: Any that `jbridge.model` takes. A `relative_scale` or `groups` has the coefficients'
            shape, or one value for each index of their first axis. Blocks are of that axis too.
            `R2` compares the sum of their variances with 1.
        coefficients: An array of any shape, not all 0.
    """
    model, beta = _model_of(prior, coefficients)
    return start_prior(bits.spend(key), model, {"beta": beta})


def update_prior(
    key: Array,
    prior: AnyPrior,
    coefficients: Any,
    position: Position,
    step_size: Mapping[str, Any] | None = None,
) -> tuple[dict[str, Array], Info]:
    """Update the prior's sampled parameters given the coefficients, with no latents held.

    `step_size` replaces that of any random walk, by its name in `info.acceptance_rate`. Entries of
    `position` that are not the prior's are passed through. A failure leaves the parameters NaN.

    Example:
        >>> from jbridge import updates
        >>> loadings = jax.random.normal(jax.random.key(0), (30, 4))
        >>> prior, keys = jbridge.priors.Horseshoe(), jax.random.split(jax.random.key(1), 3)
        >>> position = updates.init_prior(keys[0], prior, loadings)
        >>> position, info = updates.update_prior(keys[1], prior, loadings, position)
        >>> updates.draw_prior_precision(keys[2], prior, loadings, position).shape
        (30, 4)
    """
    (model, beta), move = _model_of(prior, coefficients), Hyperparameters()
    own, sizes = _position_of(model, beta, position), move.step_sizes(model)
    for name in (step_size or {}).keys() - sizes.keys():
        raise ValueError(f"step_size has {name!r}, but this prior's walks are {sorted(sizes)}.")
    state = State(own, {**sizes, **(step_size or {})}, jnp.int32(0), move.init(own, model))
    state, info = move.step(bits.spend(key), state, model)
    moved = {name: state.position[name] for name in model.prior.sampled}
    return blanked_on_failure({**position, **moved}, info, model.valid, moved)


def draw_prior_precision(
    key: Array, prior: AnyPrior, coefficients: Any, position: Position
) -> Array:
    """Each coefficient's precision given its value: given that, its prior is a centred normal.

    It has the coefficients' shape, and is good until a parameter of the prior changes. Traced
    input that is not allowed gives NaN.
    """
    model, beta = _model_of(prior, coefficients)
    precision = draw_local_precision(bits.spend(key), model, _position_of(model, beta, position))
    return blanked(precision, model.valid).reshape(np.shape(coefficients))


class _Silent(Family):
    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        return 0 * eta


def _model_of(prior: AnyPrior, coefficients: Any) -> tuple[Model, Array]:
    """One with no rows, so that any prior's moves run as they are."""
    coefficients = as_numbers("coefficients", coefficients)
    inputs, shape = Inputs(common_dtype(coefficients)), coefficients.shape
    size = math.prod(shape)
    if not size:
        raise ValueError(f"coefficients must not be empty, but has shape {shape}.")
    beta = jnp.ravel(inputs.array("coefficients", coefficients, shape))
    placed = capabilities.placed(shorthand.read_prior(prior), Placement.of_array(shape or (1,)))
    bound = placed.checked(inputs, Setting(size, _no_standard_error))
    columns = Columns.build(inputs, size, False, None, None, None, None)
    none: Any = np.zeros(0, inputs.dtype)
    likelihood, valid = Likelihood(_Silent(), none, none, none, {}), jnp.bool_(inputs.valid)
    solver, empty, stamp, _ = design.build("wide", none.reshape(0, size), columns, None)
    stamps = rows.Stamps.of(stamp, none, none, {})
    return Model(likelihood, bound, columns, empty, solver, stamps, valid, valid), beta


def _position_of(model: Model, beta: Array, position: Position) -> dict[str, Array]:
    names = model.prior.sampled
    if not isinstance(position, Mapping) or not position.keys() >= set(names):
        raise ValueError(f"position must be a dict with {sorted(names)}, as init_prior makes.")
    return model.as_position({"beta": beta} | {name: position[name] for name in names})


def _no_standard_error() -> Any:
    raise ValueError(
        "expected_nonzero depends on the number of rows, and here there are none. Give "
        "tau=jbridge.HalfCauchy(scale)."
    )
