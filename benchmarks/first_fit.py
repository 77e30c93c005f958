"""What a newcomer waits for: a first fit of diabetes in a new process, beside NumPyro.

All sample the same posterior in float64, with four chains of 500 + 1,000 sweeps, on one core.
jbridge is given no lengths, as by a newcomer. These chains mix in that time, so it runs no longer.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import measure
from experiments.datasets import load

CACHE = "JAX_COMPILATION_CACHE_DIR"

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


def run_program(program: str, data: Path, variables: dict[str, str]) -> list[float]:
    """Seconds in all and after the imports, peak megabytes, and the third coefficient's mean."""
    environment = {x: y for x, y in os.environ.items() if x != CACHE} | variables
    command, started = [sys.executable, "-c", START + program + END, str(data)], time.perf_counter()
    output = subprocess.check_output(command, text=True, env=environment, cwd=data.parent)
    return [time.perf_counter() - started, *map(float, output.split())]


def main() -> None:
    measure.parser(__doc__).parse_args()
    measure.one_core()
    measure.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        data, ours = Path(folder) / "diabetes.npz", {"PYTHONPATH": str(Path(__file__).parents[1])}
        np.savez(data, *load("diabetes"))
        programs = {"jbridge": ours, "with the cache": ours | {CACHE: f"{folder}/cache"}}
        rounds = [{x: run_program(JBRIDGE, data, programs[x]) for x in programs} for _ in range(4)]
        rows = {name: min(each[name] for each in rounds) for name in programs}
        if importlib.util.find_spec("numpyro"):
            rows["NUTS"] = run_program(NUMPYRO, data, {})
        else:
            print("NumPyro is not installed: no comparison.")
    header = ["Program", "Seconds", "After imports", "Peak MB", "Mean of β₃"]
    measure.print_table(header, [[name, *row] for name, row in rows.items()])


if __name__ == "__main__":
    main()
