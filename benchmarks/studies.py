"""A simulation study under a user's plain `jit(vmap(...))`, on one core: sweeps a second.

There are 1,000 data sets, each with its own X and y and one chain. The time includes building the
models and warm-up, but not compiling, which is shown apart and uses no persistent cache.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks import measure

ROWS, DATA_SETS = 100, 1000
CASES = [
    (family, columns, dtype)
    for family in ("gaussian", "logistic")
    for columns in (10, 20)
    for dtype in ("float64", "float32")
]

# It imports nothing of this checkout's, so that it can time another. A line of input is a case.
PROGRAM = """
import sys, time
import jax, numpy as np
import jbridge

for line in sys.stdin:
    family, dtype, *sizes = line.split()
    count, rows, columns, length = map(int, sizes)
    jax.config.update("jax_enable_x64", dtype == "float64")
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, rows, columns))
    y = X[..., :3] @ [1, -1, 0.5]
    y = y + rng.normal(size=y.shape) if family == "gaussian" else rng.logistic(size=y.shape) < y
    keys = jax.random.split(jax.random.key(0), count)
    data = jax.block_until_ready(jax.device_put((keys, X.astype(dtype), y.astype(dtype))))

    def one(key, X, y):
        model = jbridge.model(X, y, family)
        run = jbridge.sample(key, model, num_chains=1, num_warmup=length, num_samples=length)
        return run.draws["beta"].mean(axis=(0, 1))

    started = time.perf_counter()
    study = jax.jit(jax.vmap(one)).lower(*data).compile()
    compiled = time.perf_counter()
    means = np.asarray(study(*data))
    failed = (~np.isfinite(means)).any(axis=1).sum()
    print(compiled - started, time.perf_counter() - compiled, failed, flush=True)
"""


@contextlib.contextmanager
def timer(checkout: Path) -> Iterator[Callable[..., list[float]]]:
    """Gives a case's seconds to compile, seconds to run, and failed data sets, in that checkout."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_PLATFORMS": "cpu"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", PROGRAM]
    with subprocess.Popen(command, cwd=checkout, env=environment, **pipes) as process:

        def time_case(*case: Any) -> list[float]:
            print(*case, file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                sys.exit(f"The study crashed in {checkout}.")
            return [float(x) for x in line.split()]

        yield time_case


def rows(checkouts: list[Path], length: int) -> Iterator[list[Any]]:
    """The checkouts take turns, since a shared machine's speed drifts."""
    with contextlib.ExitStack() as stack:
        timers = [stack.enter_context(timer(each)) for each in checkouts]
        for family, columns, dtype in CASES:
            row, speeds = [family, f"{ROWS} × {columns}", dtype], []
            for time_case in timers:
                compiling, seconds, failed = time_case(
                    family, dtype, DATA_SETS, ROWS, columns, length
                )
                speeds.append(2 * length * DATA_SETS / seconds)
                row += [speeds[-1], compiling, failed]
            yield row + [speeds[0] / other for other in speeds[1:]]


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("--against", type=Path, metavar="DIR", help="another checkout of jbridge")
    parser.add_argument(
        "--length", type=int, default=40, help="sweeps of warm-up, and as many again (default: 40)"
    )
    arguments = parser.parse_args()
    checkouts = [Path(__file__).resolve().parents[1]]
    header = ["Family", "Shape", "Type", "Sweeps/s", "Compile s", "Failed"]
    if arguments.against:
        # Otherwise an installed jbridge would be timed in its place.
        if not (arguments.against / "jbridge" / "__init__.py").is_file():
            parser.error(f"{arguments.against} is no checkout of jbridge.")
        checkouts.append(arguments.against.resolve())
        header += ["Its sweeps/s", "Its compile s", "Its failed", "Ours / its"]
    measure.one_core()
    measure.describe_machine()
    measure.print_table(header, rows(checkouts, arguments.length))


if __name__ == "__main__":
    main()
