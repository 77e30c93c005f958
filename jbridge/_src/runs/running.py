"""Starting a run and going on with one, from records and to records."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jbridge._src import capabilities, checks
from jbridge._src.moves.samplers import choose_sampler, is_built_in
from jbridge._src.processes import deferred_interrupt
from jbridge._src.protocols.parameter import Parameter
from jbridge._src.runs.absent import require_present
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.runs.progress import progress_bar
from jbridge._src.runs.record import Record, Schedule
from jbridge._src.sampling import runner
from jbridge._src.sampling.chains import MAX_SWEEPS
from jbridge._src.sampling.sample import make_plan, require_lengths, require_room_for_draws


class Result(NamedTuple):
    record: Record | None  # None if it was interrupted before the first draw
    interrupted: bool


def extend(
    record: Record, num_samples: int, resources: runner.Resources, progress: bool | None
) -> Result:
    (num_chains, num_draws), schedule = record.shape, record.schedule
    num_samples = checks.require_count("num_samples", num_samples, 1)
    # The parts and the whole are both held while they are joined.
    _require_room(record.problem, schedule, num_chains, num_draws + num_samples, copies=2)
    require_present(record.problem.family, record.problem.prior, schedule.sampler)
    if int(record.state.sweep.max()) + num_samples * schedule.thin > MAX_SWEEPS:
        raise ValueError(f"A run can have at most {MAX_SWEEPS:,} sweeps. Lower num_samples.")
    more, interrupted = run(
        record.problem, schedule, num_chains, num_samples, resources, progress, state=record.state
    )
    if more is None:
        return Result(record, interrupted)
    with deferred_interrupt() as presses:
        draws, info = _join(record.draws, more.draws), _join(record.info, more.info)
    return Result(dataclasses.replace(more, draws=draws, info=info), interrupted or bool(presses))


def run(
    problem: Problem,
    schedule: Schedule,
    num_chains: int,
    num_samples: int,
    resources: runner.Resources,
    progress: bool | None,
    *,
    state: object = None,
    check: Callable[[Problem], None] = lambda problem: None,
) -> Result:
    """In the record, any "auto" has been resolved. `check` may count on a valid model."""
    _require_room(problem, schedule, num_chains, num_samples)
    runner.require_resources(resources)
    if progress is not None:
        checks.require_flag("progress", progress)
    num_warmup, thin = schedule.num_warmup if state is None else 0, schedule.thin
    with runner.numerics():
        try:
            is_own = not (isinstance(schedule.sampler, str) or is_built_in(schedule.sampler))
            model = problem.model(needs_rows=is_own)
            sampler = choose_sampler(schedule.sampler, model, is_faint=problem.is_faint)
            plan = make_plan(sampler, schedule.record, "draws")
            require_lengths(plan, num_chains, num_samples, num_warmup, thin)
            check(problem)
            with progress_bar(progress, num_warmup + num_samples * thin) as on_progress:
                outcome = runner.run_chains(
                    plan,
                    model,
                    seed=schedule.seed,
                    num_chains=num_chains,
                    num_warmup=num_warmup,
                    num_samples=num_samples,
                    thin=thin,
                    state=state,
                    resources=resources,
                    on_progress=on_progress,
                )
        except KeyboardInterrupt:  # while compiling; the runner catches one while sampling
            return Result(None, interrupted=True)
        if not outcome.draws["beta"].size:
            return Result(None, interrupted=True)
        with deferred_interrupt() as presses:
            record = Record(
                dataclasses.replace(problem, solver=model.solver.name),
                dataclasses.replace(schedule, sampler=sampler),
                outcome.state,
                problem.unscale(outcome.draws),
                outcome.info,
            )
    return Result(record, outcome.interrupted or bool(presses))


def _require_room(
    problem: Problem, schedule: Schedule, num_chains: int, num_samples: int, copies: int = 1
) -> None:
    declared = [
        Parameter("beta", (problem.width, *capabilities.predictor_shape(problem.family))),
        *problem.parameters,
    ]
    require_room_for_draws(num_chains, num_samples, declared, schedule.record, 8 * copies)


def _join(earlier: Draws, later: Draws) -> Draws:
    return {name: np.concatenate([values, later[name]], axis=1) for name, values in earlier.items()}
