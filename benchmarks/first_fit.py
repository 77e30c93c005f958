"""What a newcomer waits for: a first fit in a new process, and for a converged answer.

`start` is beside NumPyro. All sample the same posterior in float64, with four chains of 500 + 1,000
sweeps, on one core. jbridge is given no lengths, as by a newcomer. These chains mix in that time,
so it runs no longer.

`diabetes` and `wheat` time a new process until its four chains have converged, beside R. That is an
R-hat under 1.01 and a bulk and tail ESS of at least 400, for each of the 100 coefficients with the
largest means, and then for τ too (BGLR's λ). A peer is charged only for the first length in a
doubling series that converges. So is `fit`, if its default run does not.
"""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import measure, peers
from experiments import workloads
from experiments.datasets import load
from jbridge._src.posterior.diagnostics import diagnose

CACHE = "JAX_COMPILATION_CACHE_DIR"
OURS = {"PYTHONPATH": str(Path(__file__).parents[1])}
MAX_R_HAT, MIN_ESS, WATCHED = 1.01, 400, 100
VERDICTS = ("no", "β only", "β and τ")
SHORTEST = 125  # draws a chain: four chains of half as many have under MIN_ESS draws

# The keywords of `fit`, the peer's R package, and the peer. On diabetes they share a posterior.
PROBLEMS: dict[str, tuple[dict[str, Any], str, Callable[..., measure.Result]]] = {
    "diabetes": (
        {"standardize": False, "intercept": False},
        "BayesBridge",
        functools.partial(peers.run_bayesbridge, alpha=0.5, num_chains=4),
    ),
    "wheat": ({"alpha": 1}, "BGLR", peers.run_bglr),
}

# Like the peers, it leaves its draws in a file.
ANSWER = """
import sys
import numpy as np
import jbridge
posterior = jbridge.fit(*np.load(sys.argv[1]).values(), **{options!r})
np.savez("draws.npz", beta=posterior.draws["beta"], tau=posterior.draws["tau"], thin=posterior.thin)
"""

START = """
import resource, sys, time
import numpy as np
import jax
X, y = np.load(sys.argv[1]).values()
"""

END = """
seconds = time.perf_counter() - started
print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, beta.mean(axis=(0, 1))[2])
"""

JBRIDGE = """
import jbridge
started = time.perf_counter()
beta = jbridge.fit(X, y, standardize=False, intercept=False).draws["beta"]
"""

NUMPYRO = """
import jax, jax.numpy as jnp, numpyro
from numpyro import distributions as dist
numpyro.enable_x64()
started = time.perf_counter()

def model():
    nu = numpyro.sample("nu", dist.Gamma(2, 2))
    log_sigma = numpyro.sample("log_sigma", dist.ImproperUniform(dist.constraints.real, (), ()))
    beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), X.shape[1:]))
    numpyro.factor("bridge", (2 * jnp.log(nu) - nu * jnp.sqrt(abs(beta))).sum())
    numpyro.sample("y", dist.Normal(X @ beta, jnp.exp(log_sigma)), obs=y)

mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=500, num_samples=1000,
                          num_chains=4, chain_method="vectorized", progress_bar=False)
mcmc.run(jax.random.key(0))
beta = np.asarray(mcmc.get_samples(group_by_chain=True)["beta"])
"""


def run_python(program: str, data: Path, variables: dict[str, str]) -> tuple[str, float]:
    """What a new process prints, and its seconds."""
    environment = {x: y for x, y in os.environ.items() if x != CACHE} | variables
    command, started = [sys.executable, "-c", program, str(data)], time.perf_counter()
    output = subprocess.check_output(command, text=True, env=environment, cwd=data.parent)
    return output, time.perf_counter() - started


def run_program(program: str, data: Path, variables: dict[str, str]) -> list[float]:
    """Seconds in all and after the imports, peak megabytes, and the third coefficient's mean."""
    output, seconds = run_python(START + program + END, data, variables)
    return [seconds, *map(float, output.split())]


def run_fit(X: np.ndarray, y: np.ndarray, **options: Any) -> measure.Result:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder) / "data.npz", X, y)
        _, seconds = run_python(ANSWER.format(options=options), data, OURS)
        with np.load(Path(folder) / "draws.npz") as file:
            return dict(file), seconds


def mixing(draws: np.ndarray) -> tuple[float, float]:
    """The largest R-hat and least ESS among the watched columns. NaN if one never moves."""
    draws = np.atleast_3d(draws)
    watched = np.argsort(-abs(draws.mean(axis=(0, 1))))[:WATCHED]
    found = diagnose(np.moveaxis(draws[..., watched], -1, 0))
    return found["r_hat"].max(), np.min([found["ess_bulk"], found["ess_tail"]])


def judged(draws: dict[str, np.ndarray], seconds: float) -> tuple[int, list[Any]]:
    """The place of its verdict in `VERDICTS`, and a row."""
    figures = [mixing(draws[name]) for name in ("beta", "tau")]
    beta, tau = (bool(r_hat < MAX_R_HAT and ess >= MIN_ESS) for r_hat, ess in figures)
    level, sweeps = beta + (beta and tau), draws["beta"].shape[1] * int(draws.get("thin", 1))
    cells = [cell for r_hat, ess in figures for cell in (f"{r_hat:.3f}", ess)]
    return level, [sweeps, VERDICTS[level], seconds, *cells]


def doubling(
    run: Callable[..., measure.Result], length: int, limit: float, reached: int = 0
) -> Iterator[list[Any]]:
    """The first run with each better verdict, and the last if the next would pass `limit`."""
    while reached < len(VERDICTS) - 1:
        draws, seconds = run(num_samples=length, num_warmup=length // 2)
        level, row = judged(draws, seconds)
        if level > reached or 2 * seconds > limit:
            yield row
        if 2 * seconds > limit:
            return
        reached, length = max(reached, level), 2 * length


def answer_rows(name: str, data_dir: Path | None, limit: float, seed: int) -> Iterator[list[Any]]:
    options, package, peer = PROBLEMS[name]
    try:
        X, y = workloads.load(name, data_dir)
    except OSError:
        yield [name, f"skipped: --data-dir has no {name}.npz"]
        return
    ours = functools.partial(run_fit, X, y, seed=seed, **options)
    level, row = judged(*ours())
    yield [name, "`fit`", *row]
    for longer in doubling(ours, 2 * row[0], limit, level):
        yield [name, "`fit`, given lengths", *longer]
    if peers.has_r_package(package):
        theirs = functools.partial(peer, X, y, seed=seed, with_start_up=True)
        for row in doubling(theirs, SHORTEST, limit):
            yield [name, f"R's {package}", *row]
    else:
        yield [name, f"skipped: R's {package} is not installed"]


def print_start() -> None:
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "diabetes.npz"
        np.savez(data, *load("diabetes"))
        programs = {"jbridge": OURS, "with the cache": OURS | {CACHE: f"{folder}/cache"}}
        rounds = [{x: run_program(JBRIDGE, data, programs[x]) for x in programs} for _ in range(4)]
        rows = {name: min(each[name] for each in rounds) for name in programs}
        if importlib.util.find_spec("numpyro"):
            rows["NUTS"] = run_program(NUMPYRO, data, {})
        else:
            print("NumPyro is not installed: no comparison.")
    header = ["Program", "Seconds", "After imports", "Peak MB", "Mean of β₃"]
    measure.print_table(header, [[name, *row] for name, row in rows.items()])


def main() -> None:
    parser, parts = measure.parser(__doc__), ["start", *PROBLEMS]
    parser.add_argument("parts", nargs="*", default=parts, help=f"by default {', '.join(parts)}")
    parser.add_argument("--limit", type=float, default=300, help="seconds for one run of a series")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()!r}. The parts are {', '.join(parts)}.")
    measure.one_core()
    measure.describe_machine()
    if "start" in arguments.parts:
        print_start()
    if names := [name for name in PROBLEMS if name in arguments.parts]:
        header = ["Problem", "Program", "Sweeps after warm-up", "Converged", "Seconds", "R-hat"]
        settings = arguments.data_dir, arguments.limit, arguments.seed
        rows = (row for name in names for row in answer_rows(name, *settings))
        measure.print_table([*header, "ESS", "τ's R-hat", "τ's ESS"], rows)


if __name__ == "__main__":
    main()
