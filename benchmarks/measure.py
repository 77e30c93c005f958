"""What every benchmark measures, and how."""

import functools
import multiprocessing
import resource
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from experiments.harness import describe_machine, one_core, parser, print_table, timed, use_cores

# A benchmark needs only this module, so the shared harness is offered here too.
__all__ = ["describe_machine", "one_core", "parser", "print_table", "timed", "use_cores"]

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


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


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
