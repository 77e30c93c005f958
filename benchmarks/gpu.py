"""On a GPU: the reference posteriors, 4 to 4,096 chains, and a study of 1,000 data sets.

The peers are jbridge on all of that machine's CPU cores, and NumPyro's NUTS on the GPU. With
`--small` it is brief, and runs on a CPU too. It exits with 1 if a posterior is wrong.
"""

import functools
import importlib.util
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jbridge
from benchmarks import measure, nuts, reference
from experiments.datasets import load
from jbridge._src.posterior.diagnostics import diagnose
from tests import references

FAMILIES = {"diabetes": "gaussian", "diabetes_x2": "gaussian", "sonar": "logistic"}
STUDY_SHAPE, WATCHED_CHAINS = (100, 20), 64
HAS_NUMPYRO = importlib.util.find_spec("numpyro") is not None


class Sizes(NamedTuple):
    references: tuple[str, ...]
    workloads: tuple[str, ...]
    dtypes: tuple[str, ...]
    chains: tuple[int, ...]
    data_sets: int
    num_warmup: int
    num_samples: int


FULL = Sizes(
    tuple(references.ENTRIES),
    tuple(FAMILIES),
    ("float64", "float32"),
    (4, 64, 1024, 4096),
    1000,
    300,
    300,
)
SMALL = Sizes(("diabetes_alpha_0.5",), ("diabetes",), ("float32",), (8,), 4, 50, 50)


class Case(NamedTuple):
    """`run` returns β's draws, of shape (chain, draw, coefficient)."""

    label: tuple[str, ...]
    dtype: str
    run: Callable[[], Any]
    is_compiled: bool = False


def num_cores() -> int:
    return len(os.sched_getaffinity(0))


def check(name: str, dtype: str, data_dir: Any) -> float | None:
    X, y = (x.astype(dtype) for x in load(references.ENTRIES[name]["workload"], data_dir))
    with jax.enable_x64(dtype == "float64"):
        return reference.compare(name, X, y, "auto", "auto", num_chains=40, num_samples=1000)


def reference_rows(sizes: Sizes, data_dir: Any, verdicts: list[bool]) -> Iterator[list[Any]]:
    """Nothing here is timed, so several processes share the device."""
    with ProcessPoolExecutor(min(8, num_cores()), multiprocessing.get_context("spawn")) as pool:
        jobs = {
            name: {dtype: pool.submit(check, name, dtype, data_dir) for dtype in sizes.dtypes}
            for name in sizes.references
        }
        for name, each in jobs.items():
            scores = {dtype: job.result() for dtype, job in each.items()}
            verdicts += [dtype == "float32" if z is None else z < 1 for dtype, z in scores.items()]
            yield [name, *(z or "refused" for z in scores.values())]


def chain_cases(sizes: Sizes, data_dir: Any) -> Iterator[Case]:
    lengths = {"num_warmup": sizes.num_warmup, "num_samples": sizes.num_samples}

    def ours(X: Any, y: Any, family: str, count: int) -> Any:
        model = jbridge.model(X, y, family)
        return jbridge.sample(jax.random.key(0), model, num_chains=count, **lengths).draws["beta"]

    def on_cpu(X: Any, y: Any, family: str, count: int) -> Any:
        options: Any = {"standardize": False, "intercept": False, "progress": False} | lengths
        with jax.default_device(jax.devices("cpu")[0]):
            return jbridge.fit(X, y, family, num_chains=count, **options).draws["beta"]

    for name in sizes.workloads:
        (X, y), family = load(name, data_dir), FAMILIES[name]
        for dtype in sizes.dtypes:
            for count in sizes.chains:
                run = functools.partial(ours, X.astype(dtype), y.astype(dtype), family, count)
                yield Case((name, "jbridge"), dtype, run)
        count = min(sizes.chains[-1], 256 if name == "diabetes" else 64)
        run = functools.partial(on_cpu, X, y, family, count)
        yield Case((name, f"`fit` on {num_cores()} CPU cores"), "float64", run)
        if HAS_NUMPYRO:
            X, y = X.astype("float32"), y.astype("float32")
            chain = functools.partial(nuts.chain, X=X, y=y, family=family, **lengths)
            yield nuts_case(name, chain, min(sizes.chains[-1], 1024))


def nuts_case(name: str, chain: Callable[[Any], Any], count: int) -> Case:
    """It is too slow to run twice, so it is compiled ahead."""
    keys = jax.random.split(jax.random.key(0), count)
    compiled = jax.jit(jax.vmap(chain)).lower(keys).compile()
    return Case((name, "NUTS"), "float32", lambda: compiled(keys), is_compiled=True)


def simulate(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    design_key, noise_key, chain_key = jax.random.split(key, 3)
    X = jax.random.normal(design_key, STUDY_SHAPE)
    return chain_key, X, X[:, :3].sum(axis=1) + jax.random.normal(noise_key, STUDY_SHAPE[:1])


def study_cases(sizes: Sizes) -> Iterator[Case]:
    lengths = {"num_warmup": sizes.num_warmup, "num_samples": sizes.num_samples}

    def one_study(key: jax.Array) -> jax.Array:
        key, X, y = simulate(key)
        return jbridge.sample(key, jbridge.model(X, y), num_chains=1, **lengths).draws["beta"][0]

    def on_device() -> Any:
        return jbridge.map_datasets(one_study, jax.random.split(jax.random.key(0), sizes.data_sets))

    def part_on_cpu(seed: int) -> Any:
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            keys = jax.random.split(jax.random.key(seed), -(-sizes.data_sets // num_cores()))
            return np.asarray(jbridge.map_datasets(one_study, keys, batch_size=8))

    def on_cpu() -> Any:
        with ThreadPoolExecutor(num_cores()) as pool:
            return np.concatenate(list(pool.map(part_on_cpu, range(num_cores()))))

    for dtype in sizes.dtypes:
        yield Case(("study", "jbridge"), dtype, on_device)
    part_on_cpu(0)  # or every thread would compile it
    yield Case(("study", f"on {num_cores()} CPU cores"), "float64", on_cpu)
    if HAS_NUMPYRO:
        yield nuts_case(
            "study", lambda key: nuts.chain(*simulate(key), "gaussian", **lengths), sizes.data_sets
        )


def ess_of_one_chain(draws: np.ndarray, share_a_posterior: bool) -> float:
    """Of the worst coefficient. Over different data sets, the mean of that."""
    groups = [draws] if share_a_posterior else draws[:, None]
    results = [diagnose(np.moveaxis(each, -1, 0)) for each in groups]
    least = [min(x["ess_bulk"].min(), x["ess_tail"].min()) for x in results]
    return float(np.nan_to_num(least).mean()) / len(groups[0])


def timed_rows(cases: list[Case], sizes: Sizes) -> Iterator[list[Any]]:
    def run(case: Case) -> tuple[np.ndarray, int, float]:
        with jax.enable_x64(case.dtype == "float64"):
            draws, seconds = measure.timed(case.run)
            return np.asarray(draws[:WATCHED_CHAINS]), len(draws), seconds

    with ThreadPoolExecutor(num_cores()) as pool:  # to compile, before anything is timed
        list(pool.map(run, [case for case in cases if not case.is_compiled]))
    for case in sorted(cases, key=lambda case: case.is_compiled):
        draws, count, seconds = run(case)
        ess = ess_of_one_chain(draws, case.label[0] != "study")
        sweep = 1e6 * seconds / (sizes.num_warmup + sizes.num_samples)
        yield [
            *case.label,
            case.dtype,
            count,
            seconds,
            sweep,
            ess / sizes.num_samples,
            count * ess / seconds,
        ]


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("tables", nargs="*", default=["references", "study", "chains"])
    arguments = parser.parse_args()
    sizes, verdicts = SMALL if arguments.small else FULL, []
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    measure.describe_machine()
    print(f"JAX's device: {jax.devices()[0].device_kind}")
    if jax.default_backend() == "cpu" and not arguments.small:
        sys.exit('JAX found no GPU. Install ".[cuda]", or pass --small.')
    if not HAS_NUMPYRO:
        print("NumPyro is not installed: no comparison.")
    if "references" in arguments.tables:
        header = ["Reference", *(f"{dtype} z / limit" for dtype in sizes.dtypes)]
        measure.print_table(header, reference_rows(sizes, arguments.data_dir, verdicts))
    cases = [*study_cases(sizes)] if "study" in arguments.tables else []
    cases += chain_cases(sizes, arguments.data_dir) if "chains" in arguments.tables else []
    header = ["Workload", "Program", "Type", "Chains", "Seconds", "µs/sweep of all"]
    warnings.simplefilter("ignore", jbridge.MixingWarning)  # ESS is reported
    measure.print_table([*header, "ESS/sweep", "ESS/s"], timed_rows(cases, sizes))
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
