"""Moves on τ and σ² with β integrated out, for designs with far more columns than rows.

There β is mostly drawn from its prior, so given β, τ can move by only 1/√p a sweep. Given the
local scales instead it is as free as the data allow. The wide solver already forms the n × n
covariance that this needs, so each step costs one more n × n factorisation.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import blocks_of
from jbridge._src.model.model import Model
from jbridge._src.moves.rescaling import scaled_blocks
from jbridge._src.random import bits, metropolis
from jbridge._src.solvers.base import Quadratic, Solution


def applies_to(model: Model) -> bool:
    return model.solver.gives_evidence and bool(scaled_blocks(model))


def step_sizes(model: Model) -> dict[str, float]:
    if not applies_to(model):
        return {}
    counts = {x.suffix: model.columns.narrowed(x.columns).num_shrunk for x in scaled_blocks(model)}
    return {f"tau{x}": max(2.4 / math.sqrt(n), 0.2) for x, n in counts.items()} | {"noise": 1.0}


def update_scales_and_beta(
    key: Array,
    model: Model,
    position: Position,
    local_precision: Array,
    step_size: dict[str, Array],
) -> tuple[dict[str, Array], Solution, dict[str, Array]]:
    """Rescale each τ, and σ² if the likelihood has no latents, given the local scales; draw β."""
    solver: Any = model.solver
    design, columns, blocks = model.design, model.columns, scaled_blocks(model)
    latent_key, walk_key, normal_key = bits.split(key, 3)
    quadratic = model.augment(latent_key, position)

    # A slab does not scale with τ, so with one every step repeats the O(n²p) product.
    moves_noise = model.likelihood.can_rescale and not columns.has_slab
    unscaled = {} if columns.has_slab else _covariances(model, position, local_precision)

    def rescaled(log_factors: Array) -> tuple[dict[str, Array], Array, Quadratic, list[Array]]:
        """The position, the local precisions, the likelihood, and more terms of the density."""
        *tau_factors, noise_factor = jnp.exp(log_factors)
        likelihood = Quadratic(quadratic.weights / noise_factor, quadratic.response)
        noise, noise_terms = (
            model.likelihood.rescale(position, log_factors[-1], likelihood, model.temperature)
            if moves_noise
            else ({}, [])
        )
        moved, precision, terms = {**position, **noise}, local_precision, list[Array]()
        for block, factor in zip(blocks, tau_factors, strict=True):
            own, log_prior = capabilities.rescale(block.prior, block.view(moved), factor)
            moved, terms = moved | block.outward(own), [*terms, log_prior]
            precision = precision.at[block.index].set(precision[block.index] / factor**2)
        if columns.has_slab:  # the evidence takes the slab's product with the prior as normalised
            terms.append(-jnp.log1p(columns.precision[columns.shrunk] / precision).sum() / 2)
        return moved, precision, likelihood, terms + noise_terms

    def covariance_at(log_factors: Array, formed: Any) -> Array:
        factors = {block.name: jnp.exp(2 * log_factors[i]) for i, block in enumerate(blocks)}
        parts = [x * factors.get(name, 1) for name, x in unscaled.items()]
        return sum(parts[1:], parts[0]) if parts else formed

    def log_density(log_factors: Array) -> tuple[Array, Array | None]:
        _, precision, likelihood, terms = rescaled(log_factors)
        gaussian = columns.gaussian_prior(precision)
        formed = solver.row_covariance(design, gaussian) if columns.has_slab else None
        evidence = solver.log_evidence(
            design, covariance_at(log_factors, formed), likelihood, gaussian
        )
        return sum(terms, evidence), formed

    names = [*(f"tau{block.suffix}" for block in blocks), "noise"]
    is_moved = _schedule(len(blocks), columns.has_slab, moves_noise)
    scales = is_moved.astype(model.dtype) * jnp.stack([step_size[x] for x in names])[None, :]
    if is_moved[0].sum() > 1:
        scales *= bits.normal(walk_key, scales.shape, model.dtype, stream=1)
    end, formed, chances = metropolis.walk_with_aux(
        walk_key, log_density, jnp.zeros(len(names), model.dtype), scales
    )
    steps = zip(names, is_moved.T, strict=True)
    acceptance = {name: chances[own].mean() for name, own in steps if own.any()}

    moved, precision, likelihood, _ = rescaled(end)
    normals = bits.normal(normal_key, (model.num_normals,), model.dtype)
    solution = solver.solve_given(
        design, covariance_at(end, formed), likelihood, columns.gaussian_prior(precision), normals
    )
    return moved, solution, acceptance


def _covariances(model: Model, position: Position, local_precision: Array) -> dict[str, Array]:
    """Each block's part of the rows' covariance."""
    precision, covariance = model.recall_latents(position)
    if precision is local_precision and covariance is not None:
        return {"": covariance}
    solver: Any = model.solver
    columns, gaussian = model.columns, model.columns.gaussian_prior(local_precision)
    return {
        x.name: solver.row_covariance(
            model.design, gaussian, x.columns and columns.narrowed(x.columns).shrunk
        )
        for x in blocks_of(model.prior)
    }


def _schedule(num_blocks: int, has_slab: bool, moves_noise: bool) -> np.ndarray:
    """Which of the τs and the noise each step moves. A dear step moves every τ at once."""
    if has_slab:
        return np.arange(num_blocks + 1)[None, :] < num_blocks
    turns = [i % num_blocks for i in range(max(3, num_blocks))]
    for place in (1, 3, 5) * moves_noise:
        turns.insert(place, num_blocks)
    return np.eye(num_blocks + 1, dtype=bool)[turns]
