"""One core against two; and four chains against thousands. `benchmarks.gpu` has a GPU's."""

import functools
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

import jbridge
from benchmarks import measure
from benchmarks.tuned import options_for
from experiments.workloads import load

WORKLOADS = {"boston_x2": 10_000, "wheat": 1000}


def microseconds_on(cores: tuple[int, ...], name: str, data_dir: Any, barrier: Any = None) -> float:
    """Run in a new process, so that XLA sizes its thread pool to the cores."""
    os.sched_setaffinity(0, cores)
    X, y = load(name, data_dir)
    fit = measure.Fit(X, y, WORKLOADS[name], 200, sampler="auto", **options_for(name))
    if barrier:
        barrier.wait()
    return 1e6 * min(fit(seed)[1] for seed in range(3)) / (4 * (WORKLOADS[name] + 200))


def core_rows(data_dir: Any) -> Iterator[list[Any]]:
    """The ceiling is what two processes that share nothing gain, side by side on this machine."""
    cores = tuple(sorted(os.sched_getaffinity(0)))
    for name in WORKLOADS:
        if name == "wheat" and not Path(data_dir or ".", "wheat.npz").exists():
            yield [name, "no data"]
            continue
        run = functools.partial(measure.in_new_process, microseconds_on)
        one, two = (run(each, name, data_dir) for each in (cores[:1], cores))
        with (
            multiprocessing.get_context("spawn").Manager() as manager,
            ThreadPoolExecutor() as pool,
        ):
            barrier = manager.Barrier(2)
            apart = [pool.submit(run, (core,), name, data_dir, barrier) for core in cores]
            ceiling = sum(one / each.result() for each in apart)
        yield [name, one, two, one / two, ceiling]


def many_rows() -> Iterator[list[Any]]:
    X, y = load("diabetes", None)
    model, key = jbridge.linear_model(X, y), jax.random.key(0)

    def chains(count: int, sweeps: int) -> Any:
        return jbridge.sample(
            key, model, "stable", num_chains=count, num_samples=sweeps, num_warmup=0, keep="moments"
        )

    def one_study(sweeps: int, key: jax.Array) -> Any:
        data_key, chain_key = jax.random.split(key)
        response = y + 50 * jax.random.normal(data_key, y.shape)
        options: Any = {"num_chains": 1, "num_samples": sweeps, "num_warmup": 0, "keep": "moments"}
        return jbridge.sample(chain_key, model.with_response(response), "stable", **options).moments

    def studies(count: int, sweeps: int) -> Callable[[], Any]:
        function = functools.partial(one_study, sweeps)
        return lambda: jbridge.map_datasets(function, jax.random.split(key, count))

    cases = [("chains", n, functools.partial(chains, n, 400_000 // n)) for n in (4, 4096)]
    cases += [("data sets", n, studies(n, 400_000 // n)) for n in (4, 1000)]
    for kind, count, function in cases:
        jax.clear_caches()
        first, seconds = measure.timed(function)[1], measure.best_time(function, 2)
        sweeps = count * (400_000 // count)
        yield [f"{count:,} {kind}", first - seconds, 1e6 * seconds / sweeps]


def main() -> None:
    data_dir = measure.parser(__doc__).parse_args().data_dir
    os.environ["JAX_PLATFORMS"] = "cpu"
    measure.use_cores(2)
    measure.describe_machine()
    header = ["Workload", "1 core µs/sweep", "2 cores µs/sweep", "Ratio", "Ceiling"]
    measure.print_table(header, core_rows(data_dir))
    with jax.enable_x64(True):
        measure.print_table(["Diabetes", "Compile s", "µs/sweep of one chain"], many_rows())


if __name__ == "__main__":
    main()
