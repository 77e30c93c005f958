"""The timed parts of `benchmarks.gpu`. All their data are simulated."""

import functools
import importlib.util
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jbridge
from benchmarks import measure, nuts
from benchmarks.gpu_runner import FAILED, OK, Case, Row
from jbridge._src.posterior.diagnostics import diagnose

HEADER = ("Data", "Program", "Type", "Chains", "Sweeps", "Status", "Setup s", "Run s")
HEADER += ("µs a chain's sweep", "R-hat", "ESS/s")
_WATCHED_CHAINS, _WATCHED_COLUMNS, _REPEAT_UNDER_SECONDS = 32, 100, 3
_CPU_BATCH = 16

Draw = Callable[[], Any]  # returns β, of shape (chain, draw, coefficient)


class Job(NamedTuple):
    part: str
    shape: tuple[int, int]
    program: str  # "jbridge", "no fallback" or "NUTS" on the default device, or "CPU"
    dtype: str
    chains: int  # in a study, one for each data set
    length: int  # of warm-up, and of what follows

    @property
    def family(self) -> str:
        return "logistic" if self.part == "logistic" else "gaussian"

    @property
    def lengths(self) -> dict[str, Any]:
        return {"num_warmup": self.length, "num_samples": self.length}


def num_cores() -> int:
    return len(os.sched_getaffinity(0))


def _simulate(job: Job, seed: int = 0) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """X, y and the priors. Without priors they are the defaults, which `nuts` has too."""
    rng, (rows, columns) = np.random.default_rng(seed), job.shape
    if job.part == "markers":
        frequencies = rng.uniform(0.05, 0.5, columns)
        # Whole numbers that are nearly centred, since the JAX layer takes X as it is.
        X = (rng.binomial(2, frequencies, job.shape) - np.round(2 * frequencies)).astype(np.int8)
        signal = X[:, ::100] @ rng.normal(size=len(frequencies[::100]))
        y = signal / signal.std() + rng.normal(size=rows)
        priors = {"alpha": 1, "nu": jbridge.Gamma(1, 0.01), "sigma2": jbridge.InverseGamma(1, 1)}
        return X, y.astype(job.dtype), priors
    X = rng.normal(size=job.shape) + 0.5 * rng.normal(size=(rows, 1))
    noise = rng.logistic(size=rows) if job.family == "logistic" else rng.normal(size=rows)
    y = X[:, :4] @ [1, -1, 0.5, -0.5] + noise
    return X.astype(job.dtype), (y > 0 if job.family == "logistic" else y).astype(job.dtype), {}


def _compiled(function: Callable[..., Any], *arguments: Any) -> Draw:
    """Compiled without being run, which may take most of a case's time."""
    arguments = jax.block_until_ready(jax.device_put(arguments))
    return functools.partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def _one_posterior(job: Job) -> Draw:
    (X, y, priors), key = _simulate(job), jax.random.key(0)
    if job.program == "CPU":  # `fit` is what uses every core
        warnings.simplefilter("ignore", jbridge.MixingWarning)  # R-hat and ESS are reported
        # They are not separable, and a slab would make it another posterior than its peers'.
        warnings.filterwarnings("ignore", "If the classes are separable")
        # In int8, `fit` would take −1 for a missing genotype. It holds these floats as bytes too.
        X = X.astype(job.dtype)
        options = {"standardize": False, "intercept": False, "progress": False} | priors
        fit = functools.partial(jbridge.fit, X, y, job.family, num_chains=job.chains, **options)
        fit(num_samples=1, num_warmup=0)
        return lambda: fit(**job.lengths).draws["beta"]
    if job.program == "NUTS":
        chain = functools.partial(nuts.chain, family=job.family, **job.lengths)
        return _compiled(jax.vmap(chain, (0, None, None)), jax.random.split(key, job.chains), X, y)

    sampler = "tuned" if job.program == "no fallback" else "auto"

    def sample(key: jax.Array, model: jbridge.Model) -> jax.Array:
        run = jbridge.sample(key, model, sampler, num_chains=job.chains, **job.lengths)
        return run.draws["beta"]

    return _compiled(sample, key, jbridge.model(X, y, job.family, **priors))


def _study(job: Job) -> Draw:
    def one(key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
        if job.program == "NUTS":
            return nuts.chain(key, X, y, job.family, **job.lengths)
        model = jbridge.model(X, y, job.family)
        return jbridge.sample(key, model, num_chains=1, **job.lengths).draws["beta"][0]

    X, y, _ = zip(*(_simulate(job, seed) for seed in range(job.chains)), strict=True)
    data = jax.random.split(jax.random.key(0), job.chains), np.stack(X), np.stack(y)
    if job.program != "CPU":
        return _compiled(jax.vmap(one), *data)
    places = np.arange(0, job.chains, _CPU_BATCH)[:, None] + np.arange(_CPU_BATCH)
    batches = [[x[each % job.chains] for x in data] for each in places]
    program = jax.jit(jax.vmap(one)).lower(*batches[0]).compile()

    def on_every_core() -> np.ndarray:
        with ThreadPoolExecutor(num_cores()) as pool:
            draws = pool.map(lambda batch: np.asarray(program(*batch)), batches)
            return np.concatenate(list(draws))[: job.chains]

    return on_every_core


def _mixing(draws: np.ndarray, share_a_posterior: bool) -> tuple[float, float]:
    """The worst coefficient's R-hat, and its ESS in one chain. Over data sets, their means."""
    figures = []
    for group in [draws] if share_a_posterior else draws[:, None]:
        largest = np.argsort(-abs(group.mean(axis=(0, 1))))[:_WATCHED_COLUMNS]
        found = diagnose(np.moveaxis(group[..., largest], -1, 0).astype(float))
        ess = np.nan_to_num([found["ess_bulk"], found["ess_tail"]]).min()
        figures.append([found["r_hat"].max(), ess / len(group)])
    r_hat, ess = np.mean(figures, axis=0)
    return float(r_hat), float(ess)


def _steps(job: Job) -> Iterator[Row | None]:
    started = time.perf_counter()
    if job.program == "CPU":
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", job.dtype == "float64")
    draw = (_study if job.part == "study" else _one_posterior)(job)
    setup = time.perf_counter() - started
    yield None
    draws, seconds = measure.timed(draw)
    # Under `jit` a failed sweep cannot raise, but leaves its chain NaN.
    if failed := int((~np.isfinite(draws[:, -1])).any(axis=-1).sum()):
        print(f"{failed:,} of {job.chains:,} chains failed.", flush=True)
        yield Row(FAILED, [setup, seconds])
        return
    r_hat, ess = _mixing(np.asarray(draws[:_WATCHED_CHAINS]), job.part != "study")

    def row(seconds: float) -> Row:
        sweep = 1e6 * seconds / (2 * job.length * job.chains)
        return Row(OK, [setup, seconds, sweep, f"{r_hat:.3f}", job.chains * ess / seconds])

    yield row(seconds)
    if seconds < _REPEAT_UNDER_SECONDS:  # a first run also loads kernels and libraries
        yield row(min(seconds, measure.timed(draw)[1]))


# Program, type, chains and length. The slowest come last, so that they are the ones cut off.
_FULL = {
    "chains": (
        (442, 64),
        ("jbridge", "float32", 4096, 300),
        ("jbridge", "float64", 4096, 300),
        ("jbridge", "float64", 256, 300),
        ("jbridge", "float64", 4, 300),
        ("CPU", "float64", 256, 300),
        ("NUTS", "float32", 4096, 150),
    ),
    "study": (
        (100, 20),
        ("jbridge", "float32", 1000, 300),
        ("jbridge", "float64", 1000, 300),
        ("CPU", "float64", 1000, 300),
        ("NUTS", "float32", 1000, 150),
    ),
    "markers": (
        (2000, 10_000),
        ("no fallback", "float64", 4, 100),
        ("no fallback", "float64", 64, 100),
        ("jbridge", "float64", 4, 100),
        ("jbridge", "float32", 64, 100),
        ("jbridge", "float64", 64, 100),
        ("CPU", "float64", 15, 100),  # from 16, chains share threads, and take fallbacks in turn
    ),
    "logistic": (
        (50_000, 200),
        ("jbridge", "float64", 4, 150),
        ("jbridge", "float64", 64, 150),
        ("jbridge", "float32", 64, 150),
        ("CPU", "float64", 16, 150),
        ("NUTS", "float32", 64, 150),
    ),
}
_SMALL = {"chains": (50, 5), "study": (30, 5), "markers": (450, 1300), "logistic": (200, 5)}


def cases(part: str, is_small: bool) -> Iterator[Case]:
    shape, *rows = _FULL[part]
    jobs = [Job(part, shape, *row) for row in rows]
    if is_small:  # one for each program
        small = {"shape": _SMALL[part], "chains": 4, "length": 50}
        jobs = list({job.program: job._replace(**small) for job in jobs}.values())
    for job in jobs:
        if job.program != "NUTS" or importlib.util.find_spec("numpyro"):
            data = f"{job.family}, {job.shape[0]:,} × {job.shape[1]:,}"
            program = f"jbridge on {num_cores()} core(s)" if job.program == "CPU" else job.program
            label = data, program, job.dtype, f"{job.chains:,}", f"{job.length} + {job.length}"
            yield Case(label, functools.partial(_steps, job))
