"""What a newcomer waits for: a first fit of diabetes in a new process, beside NumPyro's NUTS.

Both sample the same posterior in float64, with four chains of 500 + 1,000 sweeps, on one core.
"""

import importlib.util
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import measure
from experiments.datasets import load

START = """
import resource, sys, time
import numpy as np
X, y = np.load(sys.argv[1]).values()
"""

END = """
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, beta.mean(axis=(0, 1))[2])
"""

JBRIDGE = """
import jbridge
beta = jbridge.fit(X, y, standardize=False, intercept=False, **{options}).draws["beta"]
"""

NUMPYRO = """
import jax, jax.numpy as jnp, numpyro
from numpyro import distributions as dist
numpyro.enable_x64()

def model():
    nu = numpyro.sample("nu", dist.Gamma(2, 2))
    log_sigma = numpyro.sample("log_sigma", dist.ImproperUniform(dist.constraints.real, (), ()))
    beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), X.shape[1:]))
    numpyro.factor("bridge", (2 * jnp.log(nu) - nu * jnp.sqrt(abs(beta))).sum())
    numpyro.sample("y", dist.Normal(X @ beta, jnp.exp(log_sigma)), obs=y)

mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=500, num_samples=1000,
                          num_chains=4, chain_method="{method}", progress_bar=False)
mcmc.run(jax.random.key(0))
beta = np.asarray(mcmc.get_samples(group_by_chain=True)["beta"])
"""


def run_program(program: str, data: Path) -> list[float]:
    """Wall seconds, peak megabytes, and the posterior mean of the third coefficient."""
    started = time.perf_counter()
    command = [sys.executable, "-c", START + program + END, str(data)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [time.perf_counter() - started, *map(float, output.split())]


def main() -> None:
    measure.one_core()
    measure.describe_machine()
    programs = {
        "jbridge, by default": JBRIDGE.format(options={}),
        "jbridge, stable": JBRIDGE.format(options={"sampler": "stable"}),
        "the same, thin=1000": JBRIDGE.format(options={"sampler": "stable", "thin": 1000}),
    }
    if importlib.util.find_spec("numpyro"):
        programs |= {f"NUTS, {m}": NUMPYRO.format(method=m) for m in ("vectorized", "sequential")}
    else:
        print("NumPyro is not installed: no comparison.")
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "diabetes.npz"
        np.savez(data, *load("diabetes"))
        rows = ([name, *run_program(program, data)] for name, program in programs.items())
        measure.print_table(["Program", "Seconds", "Peak MB", "Mean of β₃"], rows)


if __name__ == "__main__":
    main()
