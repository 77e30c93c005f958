"""Marginal likelihoods, by blackjax's tempered sequential Monte Carlo.

blackjax hands its MCMC kernel the tempered log density, which a Gibbs kernel has no use for: it
would go on sampling the full posterior, and the estimate would be silently wrong. So here the
temperature itself is passed to the kernel.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.errors import checks, failures
from jbridge._src.model.model import Model, require_whole_X
from jbridge._src.random import bits
from jbridge._src.samplers.choice import stable
from jbridge._src.xla import loops, programs

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_MAX_TEMPERATURES = 2000


def _require_proper_linear_model(model: Model) -> None:
    require_whole_X(model, "jbridge.smc")
    faults = {
        "the model must come from linear_model": not capabilities.is_least_squares(model.family),
        "remove the slab, which leaves the prior unnormalised": model.columns.has_slab,
        "give the intercept and unshrunk columns a jbridge.Normal prior": bool(model.columns.flat),
    }
    faults |= {
        str(x): x is not None
        for x in (capabilities.improper(model.prior), capabilities.improper(model.family))
    }
    for remedy, is_at_fault in faults.items():
        if is_at_fault:
            raise ValueError(f"SMC needs a linear model with proper priors: {remedy}.")


def sample_prior(key: Array, model: Model, num_particles: int) -> dict[str, Array]:
    """Independent positions from the prior, along a leading axis: SMC's first particles."""
    _require_proper_linear_model(model)
    return _sample_prior(
        bits.spend(key), model, checks.require_count("num_particles", num_particles, 1)
    )


@programs.with_static(2)
def _sample_prior(key: Array, model: Model, num_particles: int) -> dict[str, Array]:
    columns = model.columns

    def one(key: Array) -> dict[str, Array]:
        prior_key, family_key, beta_key, normal_key = bits.split(key, 4)
        position = model.family.draw_parameters(family_key)
        position |= capabilities.draw_given(model.prior, prior_key, position)
        shrunk = model.prior.simulate(beta_key, columns.num_shrunk, position)
        normals = bits.normal(normal_key, (columns.size,), model.dtype)
        theta = (
            (columns.mean + normals / jnp.sqrt(columns.precision)).at[columns.shrunk].set(shrunk)
        )
        return position | columns.split(theta)

    return jax.vmap(one)(bits.split(key, num_particles))


def tempered_smc(
    model: Model, *, num_sweeps: int = 5, target_ess: float = 0.8
) -> "SamplingAlgorithm":
    """blackjax's adaptive tempered SMC, with particles moved by the stable sampler.

    `init(particles)` takes `sample_prior`'s result. Call `step(key, state)` until
    `state.tempering_param` reaches 1. The `log_likelihood_increment`s in the infos sum to the log
    marginal likelihood.

    Args:
        model: A linear model whose priors are all proper.
        num_sweeps: The Gibbs sweeps for each particle at each temperature.
        target_ess: The fraction of particles that each rise in temperature should leave effective.
    """
    # Imported here because importing blackjax starts a JAX backend.
    import blackjax
    from blackjax.base import SamplingAlgorithm
    from blackjax.smc.resampling import systematic

    _require_proper_linear_model(model)
    checks.require_count("num_sweeps", num_sweeps, 1)
    checks.require("target_ess", target_ess, lambda x: (x > 0) & (x < 1), "in (0, 1)")
    sweep = stable.build_kernel()
    kernel = blackjax.adaptive_tempered_smc.build_kernel(
        model.log_prior,
        model.log_likelihood,
        lambda key, state, _, temperature: sweep(key, state, model, temperature=temperature),
        lambda position, _: stable.init(position, model),
        systematic,
        target_ess,
    )

    def init(position: Any, rng_key: Array | None = None) -> Any:
        state = blackjax.adaptive_tempered_smc.init(position)
        return state._replace(tempering_param=jnp.zeros((), model.dtype))

    def step(rng_key: Array, state: Any) -> Any:
        # blackjax moves the particles at the old temperature, then reweights them to the new.
        return kernel(rng_key, state, num_sweeps, {"temperature": state.tempering_param[None]})

    return SamplingAlgorithm(init, step)


def log_marginal_likelihood(
    key: Array, model: Model, *, num_particles: int = 2000, num_sweeps: int = 5
) -> Array:
    """An estimate of log p(y), by `tempered_smc`. Repeat it with other keys to see its error.

    It works under `jit` and `vmap`, where a failure gives NaN instead of a `SamplingError`.

    Example:
        >>> model = jbridge.linear_model([[1.0]], [0.0], alpha=2, tau=2**0.5, sigma2=1.0)
        >>> estimate = jbridge.smc.log_marginal_likelihood(jax.random.key(0), model)
        >>> print(f"{estimate:.1f}")  # y is Normal(0, 2), so this is −log(4π) / 2
        -1.3
    """
    _require_proper_linear_model(model)
    checks.require_count("num_particles", num_particles, 2)
    total, failure = _evidence(bits.spend(key), model, num_particles, num_sweeps)
    if not checks.is_traced(total) and jnp.isnan(total):
        raise failures.as_error(failure[:, None], model.dtype) or failures.SamplingError(
            "SMC did not reach temperature 1: the prior is too diffuse for its particles' "
            f"likelihoods to be compared in {model.dtype}. Use more informative priors."
        )
    return total


@programs.with_static(2, 3)
def _evidence(key: Array, model: Model, num_particles: int, num_sweeps: int) -> tuple[Array, Array]:
    algorithm = tempered_smc(model, num_sweeps=num_sweeps)

    def is_open(carry: Any) -> Array:
        count, state, total, _ = carry
        return (state.tempering_param < 1) & (count <= _MAX_TEMPERATURES) & jnp.isfinite(total)

    def step(carry: Any) -> Any:
        count, state, total, _ = carry
        state, info = algorithm.step(bits.fold_in(key, count), state)
        failure = failures.first(*info.update_info.failure.T)
        return count + 1, state, total + info.log_likelihood_increment, failure

    state = algorithm.init(_sample_prior(bits.fold_in(key, 0), model, num_particles))
    start = (1, state, jnp.zeros((), model.dtype), jnp.zeros(num_particles, jnp.int32))
    _, state, total, failure = loops.while_loop(is_open, step, start)
    return jnp.where((state.tempering_param >= 1) & jnp.isfinite(total), total, jnp.nan), failure
