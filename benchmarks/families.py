"""Survival, counts and several classes, beside OHDSI's bayesbridge and NumPyro's NUTS.

The measure is that of `benchmarks.tuned`, on one core. srbct is one whole fit, on two.
"""

import functools
import importlib.util
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jbridge
from benchmarks import measure, peers
from benchmarks.tuned import rates
from experiments.workloads import load

SLAB, NU, NUTS_WARMUP = 2.5, (1.0, 0.1), 25
PRIORS = {"nu": jbridge.Gamma(*NU), "slab": SLAB, "sampler": "auto"}


def survival_data(name: str, data_dir: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """With ties broken, as the peer needs."""
    rng = np.random.default_rng(0)
    if name == "sorlie":
        X, y = load(name, data_dir)
        return X, y[:, 0] + 1e-6 * rng.random(len(y)), y[:, 1] > 0
    X = load(name, data_dir)[0]
    times = rng.exponential(np.exp(-X[:, :20] @ np.resize([1.0, -1.0], 20)))
    censoring = rng.exponential(size=len(times))
    return X, np.minimum(times, censoring), times < censoring


def cox_row(name: str, data_dir: Any, ours: int, theirs: int) -> list[Any]:
    X, y, event = survival_data(name, data_dir)
    fit = measure.Fit(X, y, ours, ours // 10, family="cox", event=event, **PRIORS)
    timing = measure.race({name: fit}, ours // 10, 1, bulk=False)[name]
    megabytes = measure.peak_megabytes()
    if not importlib.util.find_spec("bayesbridge"):
        return row(name, timing, None, megabytes)
    lengths: Any = {"num_samples": theirs, "num_warmup": theirs // 10, "num_chains": 4, "nu": NU}
    X = X if isinstance(X, np.ndarray) else scipy.sparse.csr_matrix(X)
    peer = functools.partial(peers.run_ohdsi, X, y, event=event, slab=SLAB, solver="hmc", **lengths)
    return row(
        name, timing, measure.race({name: peer}, theirs // 10, 1, bulk=False)[name], megabytes
    )


def nuts(X: np.ndarray, y: np.ndarray, known: Any, num_samples: int, seed: int) -> measure.Result:
    """It is given a start and a dense mass matrix from the `known` draws, which are ours.

    That is much to its advantage: left to adapt them, it takes many times as long.
    """
    import numpyro
    from numpyro import distributions as dist

    def model() -> None:
        nu = numpyro.sample("nu", dist.Gamma(*NU))
        size = numpyro.sample("size", dist.LogNormal(1, 3))
        flat = dist.ImproperUniform(dist.constraints.real, (), (X.shape[1] + 1,))
        theta = numpyro.sample("theta", flat)
        beta = numpyro.deterministic("beta", theta[1:])
        bridge = 2 * jnp.log(nu) - nu * jnp.sqrt(abs(beta)) - beta**2 / (2 * SLAB**2)
        numpyro.factor("bridge", bridge.sum())
        numpyro.sample("y", dist.NegativeBinomial2(jnp.exp(theta[0] + X @ beta), size), obs=y)

    with jax.enable_x64(True):
        positive = np.dstack([known["nu"], known["concentration"]])
        free = np.dstack([np.log(positive), known["intercept"], known["beta"]])
        start = {"nu": positive[0, -1, 0], "size": positive[0, -1, 1], "theta": free[0, -1, 2:]}
        kernel = numpyro.infer.NUTS(
            model,
            dense_mass=[tuple(start)],
            inverse_mass_matrix={tuple(start): np.cov(np.concatenate(free).T)},
            adapt_mass_matrix=False,
            init_strategy=numpyro.infer.init_to_value(values=start),
        )

        @jax.jit
        def chain(key: jax.Array) -> Any:
            options = {"num_warmup": NUTS_WARMUP, "num_samples": num_samples, "progress_bar": False}
            mcmc = numpyro.infer.MCMC(kernel, **options)
            mcmc.run(key)
            return mcmc.get_samples()

        keys = jax.random.split(jax.random.key(seed), 4)
        compiled = chain.lower(keys[0]).compile()
        chains, seconds = measure.timed(lambda: [compiled(key) for key in keys])
    beta, nu = (np.stack([each[name] for each in chains]) for name in ("beta", "nu"))
    return {"beta": beta, "tau": nu**-2}, seconds


def count_row(name: str, data_dir: Any, ours: int, theirs: int) -> list[Any]:
    X, y = load(name, data_dir)
    fit = measure.Fit(X, y, ours, 300, family="negative_binomial", intercept=True, **PRIORS)
    timing, megabytes = (
        measure.race({name: fit}, 300, 1, bulk=False)[name],
        measure.peak_megabytes(),
    )
    if not importlib.util.find_spec("numpyro"):
        return row(name, timing, None, megabytes)
    peer = functools.partial(nuts, X, y, timing.draws, theirs)
    return row(
        name, timing, measure.race({name: peer}, NUTS_WARMUP, 1, bulk=False)[name], megabytes
    )


def row(
    name: str, ours: measure.Timing, theirs: measure.Timing | None, megabytes: float
) -> list[Any]:
    own = rates(ours, 1)
    result = [name, megabytes, ours.microseconds_per_sweep, own["ess"]]
    if theirs is None:
        return result
    other = rates(theirs, 1)
    result += [theirs.microseconds_per_sweep, other["ess"]]
    result += [own[x] / other[x] for x in ("beta", "tau")]
    return [*result, np.median(ours.draws["tau"]) / np.median(theirs.draws["tau"])]


def srbct_row(data_dir: Any) -> list[Any]:
    X, y = load("srbct", data_dir)
    started = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = jbridge.fit(X, y, "multinomial", alpha=0.5, num_warmup=500, num_samples=1000)
    seconds, summary = time.perf_counter() - started, posterior.summary().to_frame()
    mixing = sum(each.category is jbridge.MixingWarning for each in caught)
    return [seconds, mixing, summary.ess_bulk.min(), summary.r_hat.max()]


def on_one_core(function: Any, *arguments: Any) -> list[Any]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    return function(*arguments)


WORKLOADS = {
    "sorlie": (cox_row, 3000, 1500),
    "bikeshare": (count_row, 1500, 100),
    "sparse": (cox_row, 1000, 200),
}


def rows(names: list[str], data_dir: Any) -> Iterator[list[Any]]:
    for name in (x for x in WORKLOADS if x in names):
        if name == "sparse" or Path(data_dir or ".", f"{name}.npz").exists():
            function, *lengths = WORKLOADS[name]
            yield measure.in_new_process(on_one_core, function, name, data_dir, *lengths)


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("names", nargs="*", default=[*WORKLOADS, "srbct"])
    arguments = parser.parse_args()
    measure.use_cores(2)
    measure.describe_machine()
    peers.announce_ohdsi()
    if "srbct" in arguments.names and Path(arguments.data_dir or ".", "srbct.npz").exists():
        header = ["srbct: seconds", "Mixing warnings", "Least ESS", "Largest R-hat"]
        measure.print_table(header, [measure.in_new_process(srbct_row, arguments.data_dir)])
    header = ["Workload", "Peak MB", "µs/sweep", "ESS/sweep", "Peer's µs", "Peer's ESS", "× peer"]
    measure.print_table(
        [*header, "τ", "Median τ, × peer's"], rows(arguments.names, arguments.data_dir)
    )


if __name__ == "__main__":
    main()
