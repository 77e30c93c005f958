"""Running chains from Python, in short rounds, on every core.

Between rounds it can report progress, raise a failure or be interrupted. How the sweeps are cut
into rounds, and which thread runs a group of chains, changes no draw.
"""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jbridge._src import capabilities, checks, failures, processes, programs
from jbridge._src.model.model import Model
from jbridge._src.moves.samplers import as_sampled
from jbridge._src.sampling import chains, compiling, devices, grouping
from jbridge._src.sampling.chains import Chains, Plan

_ROUND_SECONDS = 0.25
_BUFFER_VALUES = 2**20  # the most that a round keeps on the device, unless that is under 32 draws


class Resources(NamedTuple):
    num_workers: int | None = None
    mesh: Mesh | None = None


class Outcome(NamedTuple):
    """NumPy throughout. After an interrupt it holds the draws of every finished round."""

    state: Any  # each chain's state at its last kept draw
    draws: dict[str, np.ndarray]
    info: dict[str, np.ndarray]  # per draw: "<move>_acceptance", any counts, and any "residual"
    interrupted: bool


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Float64, and one BLAS thread, since more only compete with the chains for cores."""
    processes.require_unforked()
    with jax.enable_x64(True), processes.one_blas_thread(), _no_mesh():
        yield


def _no_mesh() -> Any:
    """A fit places its own arrays, whatever mesh its caller has set."""
    is_set = not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(None) if is_set else contextlib.nullcontext()


def require_resources(resources: Resources) -> None:
    devices.require_mesh(resources.mesh)
    if resources.num_workers is not None:
        checks.require_count("num_workers", resources.num_workers, 1)
        if resources.mesh is not None:
            raise ValueError("Give num_workers or mesh, not both: a mesh sets the workers itself.")


def run_chains(
    plan: Plan,
    model: Model,
    *,
    seed: int,
    num_chains: int,
    num_warmup: int,
    num_samples: int,
    thin: int,
    state: Any = None,
    resources: Resources,
    on_progress: Callable[[int], Any] = lambda sweeps: None,
) -> Outcome:
    """Run from dispersed starts, or go on from an `Outcome.state`. Call it inside `numerics`.

    `on_progress` is told how many sweeps of each chain a round has just finished.
    """
    rows = jax.device_get((model.likelihood.weights, model.likelihood.per_row))
    model = as_sampled(plan.sampler, model).as_warmed_up()
    mesh, model = resources.mesh, plan.sampler._sweep.prepare(model)
    device = devices.device_of(mesh)
    size = grouping.size_on(device, model, devices.share_of(num_chains, mesh))
    # A task is what one call runs: a group for a thread, or every group for a mesh.
    width = size if mesh is None else num_chains
    tasks = [np.arange(i, i + width).clip(max=num_chains - 1) for i in range(0, num_chains, width)]
    seed_words = np.array(divmod(seed, 2**32), np.uint32)
    begin = _compiled(_begin, (0,), compiling.for_start(device, model))
    current = [
        begin(
            plan, model, seed_words, task, jax.tree.map(lambda x, i=task: x[i], state), num_warmup
        )
        for task in tasks
    ]
    if mesh is not None:  # as every round leaves them, or the second would compile again
        model, current = jax.device_put(jax.device_get((model, current)), devices.replicated(mesh))
    capacity = int(np.clip(_BUFFER_VALUES // (num_chains * model.columns.size), 32, 1024))

    default = jax.default_device.value

    first_sweep = 0 if state is None else int(state.sweep[0])

    def call(task: Chains, counts: np.ndarray, done: int) -> Any:
        options = compiling.for_sweeps(device, model, first_sweep + done)
        advance = _compiled(_advance, (0, 4, 5), options)
        with jax.enable_x64(True), jax.default_device(default):  # threads inherit neither
            task, *results = advance(plan, model, task, counts, size, mesh)
            return task, *jax.device_get(results)

    # An empty round compiles once, before the threads can each try to, and gives the shapes.
    blanks = call(current[0], np.zeros(capacity, np.int32), 0)[1:3]
    kept = jax.tree.map(
        lambda x: np.empty((num_chains, num_samples, *x.shape[2:]), x.dtype), blanks
    )

    def run_task(number: int, task: Chains, piece: _Round) -> Chains:
        task, *new, failure = call(task, piece.counts, done)
        first = int(tasks[number][0])
        if error := failures.as_error(failure[: num_chains - first], model.dtype, first):
            raise error
        for store, values in zip(jax.tree.leaves(kept), jax.tree.leaves(new), strict=True):
            target = store[first : first + width, piece.first_draw : piece.end_draw]
            target[...] = values[: len(target), : target.shape[1]]
        return task

    workers = min(resources.num_workers or _num_cores(), len(tasks))
    # The first round must be short too, or Ctrl-C would wait for it.
    work = grouping.work(model) * int(capabilities.augment_cost(model.family, *rows))
    length = int(np.clip(1e7 // (size * work * len(tasks) / workers), 1, 1000))
    saved, done, total, interrupted = (0, current), 0, num_warmup + num_samples * thin, False
    pool = ThreadPoolExecutor(workers, "jbridge")
    try:
        while done < total:
            until_change = compiling.EARLY_SWEEPS - first_sweep - done
            if until_change == 0:
                call(current[0], np.zeros(capacity, np.int32), done)
            most = min(length, until_change) if until_change > 0 else length
            piece = _next_round(done, most, capacity, num_warmup, num_samples, thin)
            started, run = time.perf_counter(), functools.partial(run_task, piece=piece)
            mapper: Any = pool.map if workers > 1 else map
            current = list(mapper(run, range(len(tasks)), current))
            if piece.end_draw > piece.first_draw:
                saved = (piece.end_draw, current)
            sweeps = int(piece.counts.sum())
            done += sweeps
            on_progress(sweeps)
            if jax.process_count() == 1:  # processes must all make the same calls
                pace = sweeps / (time.perf_counter() - started)
                length = max(1, min(4 * length, int(pace * _ROUND_SECONDS)))
    except KeyboardInterrupt:
        interrupted = True
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise

    with processes.deferred_interrupt() as presses:
        pool.shutdown(cancel_futures=True)
        count, last = saved
        states = jax.device_get([task.state for task in last])
        state = jax.tree.map(lambda *parts: np.concatenate(parts)[:num_chains], *states)
        draws, info = jax.tree.map(lambda x: x[:, :count], kept)
    return Outcome(state, draws, info, interrupted or bool(presses))


class _Round(NamedTuple):
    counts: np.ndarray  # sweeps before each slot of the buffer
    first_draw: int
    end_draw: int


def _next_round(
    done: int, length: int, capacity: int, num_warmup: int, num_samples: int, thin: int
) -> _Round:
    """About `length` more sweeps. A round that keeps any draw ends on one, so it can be resumed."""
    first_draw = max(done - num_warmup, 0) // thin
    until_draw = num_warmup + (first_draw + 1) * thin - done
    counts = np.zeros(capacity, np.int32)
    counts[0] = min(until_draw, length)
    if until_draw > length:
        return _Round(counts, first_draw, first_draw)
    num_draws = min(1 + (length - until_draw) // thin, capacity, num_samples - first_draw)
    counts[1:num_draws] = thin
    return _Round(counts, first_draw, first_draw + num_draws)


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _compiled(function: Any, static: tuple[int, ...], options: compiling.Options) -> Any:
    return programs.jit(function, static, compiler_options=dict(options) or None)


def _begin(
    plan: Plan, model: Model, seed_words: Array, indices: Array, state: Any, num_warmup: Array
) -> Chains:
    begin = functools.partial(chains.begin, plan.sampler, model, num_warmup)
    keys = chains.chain_keys(chains.wrap_key(seed_words), indices)
    return chains.over_chains(begin)(indices, keys, state, None)


def _advance(
    plan: Plan, model: Model, task: Chains, counts: Array, size: int, mesh: Mesh | None
) -> Any:
    def run_group(shared: tuple[Model, Array], group: Chains) -> Any:
        group, draws, info = chains.advance(plan, shared[0], group, shared[1])
        reported = {f"{move}_acceptance": rate for move, rate in info.acceptance_rate.items()}
        reported |= {} if info.residual is None else {"residual": info.residual}
        return group, draws, reported | info.counts, info.failure

    if mesh is None:
        return run_group((model, counts), task)
    return devices.map_batches(run_group, (model, counts), task, size, mesh)
