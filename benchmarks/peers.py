"""Running the peers, where they are installed. None of their code is in this project."""

import contextlib
import functools
import importlib.util
import io
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import measure

_R_CHECK = 'suppressMessages(library(BayesBridge)); cat(extSoftVersion()[["BLAS"]])'

# Only the sampler's calls are timed: not starting R, nor moving data.
_R_SCRIPT = """
suppressMessages(library(BayesBridge))
X <- matrix(readBin("X", "double", {n} * {p}), {n}, {p}, byrow = TRUE)
y <- readBin("y", "double", {n})
seconds <- 0
for (chain in seq_len({num_chains})) {{
  set.seed(1000 * {seed} + chain)
  started <- Sys.time()
  run <- bridge.reg.{method}(y, X, nsamp = {num_samples}, burn = {num_warmup}, alpha = {alpha},
    sig2.shape = {shape}, sig2.scale = {scale}, nu.shape = 2, nu.rate = 2, ortho = {ortho})
  seconds <- seconds + as.numeric(Sys.time() - started, units = "secs")
  writeBin(as.vector(t(cbind(run$beta, run$tau, run$alpha))), paste0("chain", chain))
}}
writeBin(seconds, "seconds")
"""


@functools.cache
def r_blas() -> str | None:
    """The BLAS that R's BayesBridge uses, or None if it is not installed."""
    if not shutil.which("Rscript"):
        return None
    check = subprocess.run(["Rscript", "-e", _R_CHECK], capture_output=True, text=True)
    return "/".join(Path(check.stdout.strip()).parts[-2:]) if check.returncode == 0 else None


def announce_r() -> bool:
    blas = r_blas()
    print(
        f"R's BayesBridge, with {blas}" if blas else "R's BayesBridge is not installed: no ratios."
    )
    return blas is not None


@contextlib.contextmanager
def _run_r(
    script: str, X: np.ndarray, y: np.ndarray, with_start_up: bool = False
) -> Iterator[tuple[Path, float]]:
    """Yields the folder that the script ran in, and the seconds that it reports or R ran for."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.asarray(X, float).tofile(folder / "X")
        np.asarray(y, float).tofile(folder / "y")
        (folder / "run.R").write_text(script)
        started = time.perf_counter()
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        whole = time.perf_counter() - started
        yield folder, whole if with_start_up else float(np.fromfile(folder / "seconds")[0])


def run_bayesbridge(
    X: np.ndarray,
    y: np.ndarray,
    *,
    alpha: float,
    num_samples: int,
    num_warmup: int,
    num_chains: int,
    method: str = "stb",
    ortho: bool = False,
    sigma2: tuple[float, float] = (0, 0),
    seed: int = 0,
    with_start_up: bool = False,
) -> measure.Result:
    """The authors' sampler, chain after chain: draws of shape (chain, draw, ...), and seconds.

    A negative `alpha` asks it to estimate α.
    """
    n, p = X.shape
    script = _R_SCRIPT.format(
        seed=seed,
        n=n,
        p=p,
        num_chains=num_chains,
        method=method,
        num_samples=num_samples,
        num_warmup=num_warmup,
        alpha=alpha,
        shape=sigma2[0],
        scale=sigma2[1],
        ortho=str(ortho).upper(),
    )
    with _run_r(script, X, y, with_start_up) as (folder, seconds):
        chains = [
            np.fromfile(folder / f"chain{i + 1}").reshape(-1, p + 2) for i in range(num_chains)
        ]
    table = np.stack(chains)
    return {"beta": table[..., :p], "tau": table[..., p], "alpha": table[..., p + 1]}, seconds


def bayesbridge(
    X: np.ndarray, y: np.ndarray, num_samples: int, num_warmup: int, **options: Any
) -> measure.Contender:
    options |= {"num_samples": num_samples, "num_warmup": num_warmup, "num_chains": 4}
    return lambda seed: run_bayesbridge(X, y, seed=seed, **options)


_BGLR_SCRIPT = """
suppressMessages(library(BGLR))
X <- matrix(readBin("X", "double", {n} * {p}), {n}, {p}, byrow = TRUE)
y <- readBin("y", "double", {n})
seconds <- 0
for (chain in 1:4) {{
  set.seed(1000 * {seed} + chain)
  started <- Sys.time()
  BGLR(y, ETA = list(list(X = X, model = "BL", saveEffects = TRUE)), nIter = {total},
    burnIn = {num_warmup}, thin = 1, verbose = FALSE, saveAt = paste0(chain, "_"))
  seconds <- seconds + as.numeric(Sys.time() - started, units = "secs")
}}
writeBin(seconds, "seconds")
"""


@functools.cache
def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_bglr(
    X: np.ndarray,
    y: np.ndarray,
    num_samples: int,
    num_warmup: int,
    seed: int,
    with_start_up: bool = False,
) -> measure.Result:
    """BGLR's Bayesian lasso. Its hyperprior differs, so only its speed compares. "tau" is its λ."""
    (n, p), total = X.shape, num_warmup + num_samples
    script = _BGLR_SCRIPT.format(n=n, p=p, seed=seed, total=total, num_warmup=num_warmup)
    with _run_r(script, X, y, with_start_up) as (folder, seconds):
        # A file of effects starts with its two dimensions.
        beta = [np.fromfile(folder / f"{i}_ETA_1_b.bin")[2:].reshape(-1, p) for i in range(1, 5)]
        tau = [np.loadtxt(folder / f"{i}_ETA_1_lambda.dat")[-num_samples:] for i in range(1, 5)]
    return {"beta": np.stack(beta), "tau": np.stack(tau)}, seconds


_BAYESREG_SCRIPT = """
suppressMessages(library(bayesreg))
X <- matrix(readBin("X", "double", {n} * {p}), {n}, {p}, byrow = TRUE)
table <- data.frame(X, y = readBin("y", "double", {n}))
seconds <- 0
for (chain in 1:4) {{
  set.seed(1000 * {seed} + chain)
  started <- Sys.time()
  run <- bayesreg(y ~ ., table, model = "normal", prior = "hs", n.samples = {num_samples},
    burnin = {num_warmup}, thin = 1, n.cores = 1)
  seconds <- seconds + as.numeric(Sys.time() - started, units = "secs")
  writeBin(as.vector(rbind(run$beta, sqrt(run$tau2 * run$sigma2))), paste0("chain", chain))
}}
writeBin(seconds, "seconds")
"""


def run_bayesreg(
    X: np.ndarray, y: np.ndarray, num_samples: int, num_warmup: int, seed: int
) -> measure.Result:
    """bayesreg's horseshoe. Its prior is scaled by σ, so "tau" is its τσ."""
    (n, p), lengths = X.shape, {"num_samples": num_samples, "num_warmup": num_warmup}
    with _run_r(_BAYESREG_SCRIPT.format(n=n, p=p, seed=seed, **lengths), X, y) as (folder, seconds):
        table = np.stack(
            [np.fromfile(folder / f"chain{i}").reshape(-1, p + 1) for i in range(1, 5)]
        )
    return {"beta": table[..., :p], "tau": table[..., p]}, seconds


def announce_ohdsi() -> bool:
    is_installed = importlib.util.find_spec("bayesbridge") is not None
    print("OHDSI's bayesbridge" + ("" if is_installed else " is not installed: no ratios."))
    return is_installed


def run_ohdsi(
    X: Any,
    y: np.ndarray,
    seed: int,
    *,
    event: np.ndarray | None = None,
    slab: float,
    num_samples: int,
    num_warmup: int,
    num_chains: int,
    solver: str,
    nu: tuple[float, float] = (2.0, 2.0),
) -> measure.Result:
    """OHDSI's sampler at α = ½, with a gamma prior on ν: Cox's given an `event`, and else logistic.

    Its search for a starting point is left out of the time, which is to its advantage.
    """
    import bayesbridge as peer

    prior = peer.RegressionCoefPrior(
        bridge_exponent=0.5, regularizing_slab_size=slab, _global_scale_parametrization="raw"
    )
    prior.param["gscale_neg_power"] = {"shape": nu[0], "rate": nu[1]}
    chains, seconds, family, first = [], 0.0, "logit", 1
    if event is not None:
        y, family, first = (np.where(event, y, np.inf), np.where(event, np.inf, y)), "cox", 0
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for chain in range(num_chains):
            sampler = peer.BayesBridge(peer.RegressionModel(y, X, family), prior)
            _, state = sampler.gibbs(
                1, init={"global_scale": 0.05}, coef_sampler_type=solver, seed=1000 * seed + chain
            )
            started = time.perf_counter()
            draws, _ = sampler.gibbs_resume(state, num_warmup + num_samples)
            seconds += time.perf_counter() - started
            chains.append(
                {
                    "beta": draws["coef"].T[num_warmup:, first:],
                    "tau": draws["global_scale"][num_warmup:],
                }
            )
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}, seconds
