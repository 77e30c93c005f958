"""The one loop that runs chains. `sample` and `fit` differ only in how they call it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.core.state import Info, State
from jbridge._src.errors import failures
from jbridge._src.model.model import Model
from jbridge._src.model.start import dispersed_start
from jbridge._src.moves import group
from jbridge._src.random import bits
from jbridge._src.samplers.sweep import Sampler
from jbridge._src.sampling import adaptation, carry_over, moments
from jbridge._src.xla import loops

# Sweeps are counted in int32. Starts take their keys from a number that no sweep reaches.
MAX_SWEEPS = 2**31 - 1
_START = 2**32 - 1


class Chains(NamedTuple):
    """Everything that a set of chains carries. Each leaf has a leading axis of chains."""

    key: Array  # raw key data
    state: State
    tuners: adaptation.Tuners
    num_warmup: Array
    warmup_end: Array


class Plan(NamedTuple):
    """The choices that change the compiled code."""

    sampler: Sampler
    record: tuple[str, ...] = ()
    keep: str = "draws"


def chain_keys(key: Array, indices: Array) -> Array:
    return jax.random.key_data(bits.fold_in(key, indices))


def wrap_key(key_data: Array) -> Array:
    return jax.random.wrap_key_data(key_data, impl=bits.IMPLEMENTATION)


def begin(
    sampler: Sampler,
    model: Model,
    num_warmup: Array,
    number: Array,
    key_data: Array,
    state: Any,
    position: Any,
) -> Chains:
    """One chain, about to warm up: from `state`, else `position`, else a dispersed start."""
    if state is None:
        if position is None:
            key = bits.fold_in(wrap_key(key_data), jnp.uint32(_START))
            position = dispersed_start(key, model, number % 2 == 1)
        state = sampler.init(position, model)
    else:
        state = carry_over.adapted(sampler, model, state)
    if not isinstance(state, State):
        raise TypeError(f"The sampler's init must return a state like stable's, not {state!r}.")
    num_warmup, state = jnp.asarray(num_warmup, jnp.int32), state._replace(custom=None)
    tuners = adaptation.init(state.step_size)
    return Chains(key_data, state, tuners, num_warmup, state.sweep + num_warmup)


def over_chains(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, except that one chain runs unbatched, with no masking in its loops."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        result = function(*jax.tree.map(lambda x: x[0], arguments))
        return jax.tree.map(lambda x: x[None], result)

    return mapped


def advance(
    plan: Plan, model: Model, chains: Chains, sweeps_per_draw: Array
) -> tuple[Chains, Any, Info]:
    """Run a group of chains in lockstep, and keep one draw after each count of sweeps.

    The counts are data, so warm-up, thinning and chunk lengths never recompile; a count of zero
    costs almost nothing. Returns the chains, their draws or moments, and their info. Those have
    the shape (chain, draw, ...); with moments, the info covers the whole run as one draw.
    """
    # Under jit it is traced once, for its shapes and for the loop.
    sweep = jax.jit(over_chains(functools.partial(_sweep, plan, model)), inline=True)
    learn = functools.partial(_learn, plan, model)
    observe = over_chains(functools.partial(_observe, model))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(sweep, chains)[1])

    def run(chains: Chains, so_far: Info, count: Array) -> tuple[Chains, Info]:
        def step(_: Array, carry: tuple[Chains, Info]) -> tuple[Chains, Info]:
            chains, info = sweep(carry[0])
            # All share one schedule, so this is a true branch, and costs nothing later.
            is_warming = (chains.state.sweep <= chains.warmup_end)[0]
            if plan.sampler._sweep.learns(model):
                chains = _if(is_warming, functools.partial(learn, chains, info), chains)
            info = _counted(info, ~is_warming)
            return chains, _accumulate(carry[1], info)

        return loops.fori_loop(jnp.int32(0), count, step, (chains, so_far))

    def keep_draw(chains: Chains, count: Array) -> tuple[Chains, Any]:
        chains, info = run(chains, blank, count)
        return chains, (observe(chains, info), info._replace(latents={}))

    def keep_moments(carry: Any, count: Array) -> tuple[Any, None]:
        chains, info = run(carry[0], carry[1], count)
        return (chains, info, moments.update(carry[2], observe(chains, info))), None

    if plan.keep == "draws":
        chains, kept = loops.scan(keep_draw, chains, sweeps_per_draw)
        draws, info = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), kept)
        return chains, draws, info
    totals = moments.init(jax.eval_shape(observe, chains, blank), model.dtype)
    (chains, info, totals), _ = loops.scan(keep_moments, (chains, blank, totals), sweeps_per_draw)
    return (
        chains,
        moments.final(totals),
        jax.tree.map(lambda x: x[:, None], info._replace(latents={})),
    )


def _sweep(plan: Plan, model: Model, chain: Chains) -> tuple[Chains, Info]:
    # The key depends on the chain and sweep numbers alone, so stopping and going on changes no bit.
    sampler, before = plan.sampler, chain.state
    result = sampler.build_kernel()(bits.fold_in(wrap_key(chain.key), before.sweep), before, model)
    state, info = (
        group.checked(sampler.name, result, before, model) if sampler.is_changed else result
    )
    remaining, targets = chain.warmup_end - before.sweep, sampler._sweep.targets(model)
    tuners, step_size = adaptation.update(
        chain.tuners, state.step_size, info.acceptance_rate, targets, remaining
    )
    # Counted here too, since a user's kernel that did not count would get one key for ever.
    state = before._replace(
        position=state.position, step_size=step_size, sweep=before.sweep + 1, memory=state.memory
    )
    for name in plan.record:
        if name not in info.latents:
            raise ValueError(
                f'This sampler reports no latent {name!r}. For "omega" and "component", record '
                'needs sampler="triangle" and the bridge prior.'
            )
    info = info._replace(latents={name: info.latents[name] for name in plan.record})
    return chain._replace(state=state, tuners=tuners), info


def _if(is_true: Array, change: Callable[[], Chains], otherwise: Chains) -> Chains:
    return loops.cond(is_true, change, lambda: otherwise)


def _counted(info: Info, is_counted: Array) -> Info:
    return info._replace(
        counts={name: x * is_counted for name, x in info.counts.items()},
        moves={name: _counted(each, is_counted) for name, each in info.moves.items()},
    )


def _learn(plan: Plan, model: Model, chains: Chains, info: Info) -> Chains:
    # Not batched, so that a move's branches on them are true ones.
    total = chains.num_warmup[0]
    done = total - (chains.warmup_end - chains.state.sweep)[0]
    learn = over_chains(
        functools.partial(plan.sampler._sweep.learn, model=model, done=done, total=total)
    )
    return chains._replace(state=learn(chains.state, info))


def _observe(model: Model, chain: Chains, info: Info) -> dict[str, Array]:
    return model.values(chain.state.position) | info.latents


def _accumulate(earlier: Info, later: Info) -> Info:
    """The later info, but so that thinning hides no failure, bad residual or counted event."""
    return later._replace(
        failure=failures.first(earlier.failure, later.failure),
        residual=jax.tree.map(jnp.maximum, earlier.residual, later.residual),
        counts=jax.tree.map(jnp.add, earlier.counts, later.counts),
        moves={name: _accumulate(earlier.moves[name], each) for name, each in later.moves.items()},
    )
