"""Moves on τ and σ² with β integrated out, for designs with far more columns than rows.

There β is mostly drawn from its prior, so given β, τ can move by only 1/√p a sweep. Given the
local scales instead it is as free as the data allow. The wide solver already forms the n × n
covariance that this needs, so each step costs one more n × n factorisation.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.gaussian.base import Quadratic, Solution
from jbridge._src.gaussian.wide import Wide
from jbridge._src.model.model import Model
from jbridge._src.protocols.parameter import Position
from jbridge._src.random import bits, metropolis


def applies_to(model: Model) -> bool:
    return isinstance(model.solver, Wide) and model.prior.can_rescale


def step_sizes(model: Model) -> dict[str, float]:
    if not applies_to(model):
        return {}
    return {"tau": max(2.4 / math.sqrt(model.columns.num_shrunk), 0.2), "noise": 1.0}


def update_scales_and_beta(
    key: Array,
    model: Model,
    position: Position,
    local_precision: Array,
    step_size: dict[str, Array],
) -> tuple[dict[str, Array], Solution, dict[str, Array]]:
    """Rescale τ, and σ² if the likelihood has no latents, given the local scales; then draw β."""
    solver, columns = model.solver, model.columns
    assert isinstance(solver, Wide)
    latent_key, walk_key, normal_key = bits.split(key, 3)
    quadratic = model.augment(latent_key, position)

    # A slab does not scale with τ, so with one every step repeats the O(n²p) product.
    moves_noise = model.likelihood.can_rescale and not columns.has_slab
    moves = ["tau"] if columns.has_slab else (["tau", "noise"] if moves_noise else ["tau"]) * 3
    unscaled = (
        None if columns.has_slab else solver.row_covariance(columns.gaussian_prior(local_precision))
    )

    def rescaled(log_factors: Array) -> tuple[dict[str, Array], Array, Quadratic, list[Array]]:
        """The position, the local precisions, the likelihood, and more terms of the density."""
        tau_factor, noise_factor = jnp.exp(log_factors)
        likelihood = Quadratic(quadratic.weights / noise_factor, quadratic.response)
        noise, noise_terms = (
            model.likelihood.rescale(position, log_factors[1], likelihood, model.temperature)
            if moves_noise
            else ({}, [])
        )
        moved, log_prior = model.prior.rescale({**position, **noise}, tau_factor)
        precision, terms = local_precision / tau_factor**2, [log_prior]
        if columns.has_slab:  # the evidence takes the slab's product with the prior as normalised
            terms.append(-jnp.log1p(columns.precision[columns.shrunk] / precision).sum() / 2)
        return {**position, **noise, **moved}, precision, likelihood, terms + noise_terms

    def covariance_at(log_factors: Array, formed: Array | None) -> Array:
        return formed if unscaled is None else unscaled * jnp.exp(2 * log_factors[0])  # type: ignore[return-value]

    def log_density(log_factors: Array) -> tuple[Array, Array | None]:
        _, precision, likelihood, terms = rescaled(log_factors)
        gaussian = columns.gaussian_prior(precision)
        formed = solver.row_covariance(gaussian) if columns.has_slab else None
        height = solver.log_evidence(covariance_at(log_factors, formed), likelihood, gaussian)
        return sum(terms, height), formed

    is_tau = np.array([move == "tau" for move in moves])
    directions = np.column_stack([is_tau, ~is_tau]).astype(model.dtype)
    scales = directions * jnp.stack([step_size[move] for move in ("tau", "noise")])[None, :]
    end, formed, chances = metropolis.walk_with_aux(
        walk_key, log_density, jnp.zeros(2, model.dtype), scales
    )
    acceptance = {name: chances[np.array(moves) == name].mean() for name in sorted(set(moves))}

    moved, precision, likelihood, _ = rescaled(end)
    normals = bits.normal(normal_key, (solver.num_normals,), model.dtype)
    solution = solver.solve_given(
        covariance_at(end, formed), likelihood, columns.gaussian_prior(precision), normals
    )
    return moved, solution, acceptance
