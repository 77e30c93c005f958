"""The one loop that runs chains. `sample` and `fit` differ only in how they call it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.core.state import Info, State
from jbridge._src.errors import failures
from jbridge._src.model.model import Model
from jbridge._src.model.start import dispersed_start
from jbridge._src.moves import group, periodic
from jbridge._src.random import bits
from jbridge._src.samplers.choice import is_built_in
from jbridge._src.samplers.sweep import Sampler
from jbridge._src.sampling import adaptation, buffers, carry_over, moments
from jbridge._src.xla import loops
from jbridge._src.xla.branching import any_in_batch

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
    reports_each_move: bool = True


class Span(NamedTuple):
    """Some sweeps, as int32 counts. If they are data, no other length recompiles.

    If they are constants, `warmup` is given too. Then an accelerator can run ahead of its host.
    """

    first: Any  # up to the first draw
    thin: Any
    total: Any
    warmup: Any = None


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
    plan: Plan, model: Model, chains: Chains, span: Span, capacity: int
) -> tuple[Chains, Any, Info]:
    """Run a group of chains in lockstep, and keep up to `capacity` draws.

    Returns the chains, their draws or moments, and their info. Those have the shape
    (chain, draw, ...); with moments, the info covers the whole run as one draw.
    """
    # Under jit it is traced once, for its shapes and for each loop.
    sweep = jax.jit(over_chains(functools.partial(_sweep, plan, model)))
    learn = jax.jit(functools.partial(_learn, plan, model))
    observe = over_chains(functools.partial(_observe, model))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(sweep, chains)[1])
    dropped: Any = {"latents": {}} | ({} if plan.reports_each_move else {"moves": {}})
    shapes = jax.eval_shape(observe, chains, blank), blank._replace(**dropped)
    learns, keeps_draws = plan.sampler._sweep.learns(model), plan.keep == "draws"

    def step(is_warming: Any, number: Array, carry: Any) -> Any:
        (chains, info), so_far, kept = sweep(carry[0]), *carry[1:]
        if is_warming is None:  # all share one schedule, so this is a true branch
            is_warming = (chains.state.sweep <= chains.warmup_end)[0]
            if learns:
                chains = _if(is_warming, functools.partial(learn, chains, info), chains)
        elif is_warming and learns:
            chains = learn(chains, info)
        draw, info = observe(chains, info), info._replace(**dropped)
        info = _counted(info, jnp.logical_not(is_warming))
        past = number - span.first  # the sweeps between the first draw and this one
        if not keeps_draws:
            is_kept = (past >= -1) & (lax.rem(past + 1, span.thin) == 0)
            kept = _where(is_kept, moments.update(kept, draw), kept)
            return chains, _accumulate(so_far, info), kept
        is_fresh = (past >= 0) & (lax.rem(past, span.thin) == 0)
        info = _accumulate(_where(is_fresh, shapes[1], so_far), info)
        # Every sweep writes, and the last in a slot stays. That is quicker than a loop in a loop.
        slot = lax.div(jnp.maximum(past + span.thin, 0), span.thin)
        return chains, info, buffers.write(kept, (draw, info), slot)

    def in_one_loop(carry: Any) -> Any:
        return loops.fori_loop(np.int32(0), span.total, functools.partial(step, None), carry)

    def without_waiting(carry: Any) -> Any:
        """A branch makes the host wait for an accelerator, so they are taken once for the run."""
        carry = loops.fori_loop(np.int32(0), span.warmup, functools.partial(step, True), carry)

        def sample(change: Callable[[Chains], Chains]) -> Any:
            def changed(number: Array, carry: Any) -> Any:
                return step(False, number, (change(carry[0]), *carry[1:]))

            return loops.fori_loop(span.warmup, span.total, changed, carry)

        periods = periodic.periods(carry[0].state) if is_built_in(plan.sampler) else []
        if not periods:
            return sample(lambda x: x)
        is_needed = any_in_batch(jnp.stack(periods).any())
        return loops.cond(is_needed, lambda: sample(lambda x: x), lambda: sample(_idle))

    room = buffers.empty(shapes, capacity) if keeps_draws else moments.init(shapes[0], model.dtype)
    start = chains, shapes[1], room
    if span.warmup is None:
        chains, info, kept = in_one_loop(start)
    else:
        chains, info, kept = lax.platform_dependent(start, cpu=in_one_loop, default=without_waiting)
    if keeps_draws:
        return chains, *buffers.read(kept, shapes)
    return chains, moments.final(kept), jax.tree.map(lambda x: x[:, None], info)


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


def _where(is_true: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda *two: jnp.where(is_true, *two), chosen, otherwise)


def _idle(chains: Chains) -> Chains:
    return chains._replace(state=periodic.idle(chains.state))


def _counted(info: Info, is_counted: Any) -> Info:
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
