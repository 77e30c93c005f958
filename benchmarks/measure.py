"""What every benchmark measures, and how."""

import argparse
import functools
import multiprocessing
import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_PINNED = "JBRIDGE_BENCHMARK_CORES"

Result = tuple[dict[str, np.ndarray], float]  # draws of shape (chain, draw, ...), and seconds
Contender = Callable[[int], Result]  # takes a seed


class Timing(NamedTuple):
    """One run of several chains, warm-up included."""

    seconds: float
    sweeps: int  # of all chains
    num_draws: int  # of all chains
    ess: float  # of the worst coefficient
    draws: dict[str, np.ndarray]  # of every round

    @property
    def microseconds_per_sweep(self) -> float:
        return 1e6 * self.seconds / self.sweeps

    @property
    def ess_per_sweep(self) -> float:
        return self.ess / self.num_draws

    @property
    def ess_per_second(self) -> float:
        return self.ess / self.seconds

    def ess_per_sweep_of(self, name: str) -> float:
        return bulk_ess(self.draws[name])[0] / self.draws[name].size


def use_cores(count: int) -> None:
    """Restart this program on `count` cores, with one BLAS thread and BLAS's own kernel choice.

    Libraries size their thread pools as they load, so it has to be a restart. Peers that run as
    child processes inherit the same cores.
    """
    if _PINNED in os.environ:
        return
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("The benchmarks pin themselves to cores, which needs Linux.")
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < count:
        sys.exit(f"This benchmark needs {count} cores, but has {len(cores)}.")
    os.sched_setaffinity(0, cores[:count])
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1") | {_PINNED: str(count)}
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        environment.pop(name, None)
    os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)


def one_core() -> None:
    use_cores(1)


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--data-dir", type=Path, help="a folder of data, instead of downloading")
    return result


def describe_machine() -> None:
    import jax

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    print(
        f"{names[0] if names else platform.machine()}, {len(os.sched_getaffinity(0))} core(s); "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    import jax

    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - started


def best_time(function: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of several runs, after one that compiles."""
    timed(function)
    return min(timed(function)[1] for _ in range(repeats))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """ArviZ's multi-chain bulk ESS for each column of draws with shape (chain, draw, ...)."""
    import arviz

    columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    return np.array([float(arviz.ess(np.ascontiguousarray(x), method="bulk")) for x in columns])


def race(
    contenders: dict[str, Contender], num_warmup: int, rounds: int = 3, bulk: bool = True
) -> dict[str, Timing]:
    """Run the contenders in turn, with a new seed each round.

    A shared machine's speed drifts by a third from minute to minute, so each gets the time of its
    fastest round. Its ESS is that of all its rounds' chains together, per round, if `bulk`.
    """
    runs = [{name: run(seed) for name, run in contenders.items()} for seed in range(rounds)]
    timings = {}
    for name in contenders:
        draws = {
            key: np.concatenate([run[name][0][key] for run in runs]) for key in runs[0][name][0]
        }
        chains, length = runs[0][name][0]["beta"].shape[:2]
        seconds = min(run[name][1] for run in runs)
        ess = bulk_ess(draws["beta"]).min() / rounds if bulk else np.nan
        timings[name] = Timing(seconds, chains * (length + num_warmup), chains * length, ess, draws)
    return timings


class Fit:
    """`jbridge.fit` as a contender, by default with the paper's model and sampler."""

    def __init__(self, X: Any, y: Any, num_samples: int, num_warmup: int, **options: Any) -> None:
        import jbridge

        warnings.simplefilter("ignore", jbridge.MixingWarning)  # mixing is what is being measured
        options = {"standardize": False, "intercept": False, "sampler": "stable"} | options
        self.fit = functools.partial(
            jbridge.fit,
            X,
            y,
            num_samples=num_samples,
            num_warmup=num_warmup,
            progress=False,
            **options,
        )
        first, self.compile_seconds = timed(lambda: self.fit(num_samples=1, num_warmup=0))
        self.solver, self.num_warmup = first.solver, num_warmup

    def __call__(self, seed: int) -> Result:
        posterior, seconds = timed(lambda: self.fit(seed=seed))
        return posterior.draws, seconds

    def alone(self, rounds: int = 3) -> Timing:
        return race({"fit": self}, self.num_warmup, rounds)["fit"]


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row at a time, so that a long run shows its progress."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print(
            "| " + " | ".join(map(_cell, [*row, *[None] * (len(header) - len(row))])) + " |",
            flush=True,
        )


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
