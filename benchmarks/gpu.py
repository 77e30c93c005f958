"""On a GPU, in ten minutes and with no network: is jbridge exact, and how fast is it?

The parts, most telling first:
  exactness  posteriors that are known by other means, in both precisions
  chains     4 to 4,096 chains of a linear model
  study      1,000 vmapped data sets, with one chain each
  markers    2,000 × 10,000 int8 genotypes, at α = 1
  logistic   50,000 × 200

The peers are jbridge on all of that machine's CPU cores, and NumPyro's NUTS on the GPU. Each part
has a share of the time, and passes on what it does not use. A case that overruns is killed.

It exits with 1 if a posterior is wrong, and otherwise with 2 if any case did not end well.
"""

import argparse
import importlib.util
import os
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks import measure
from benchmarks.gpu_runner import OK, WRONG, Case, Row, run_together

PARTS = ("exactness", "chains", "study", "markers", "logistic")
_SECONDS_TO_END = 5


def _device() -> Iterator[Row]:
    import jax

    yield Row(OK, [jax.default_backend(), jax.devices()[0].device_kind])


def run_parts(
    parts: dict[str, list[Case]], headers: dict[str, Sequence[str]], deadline: float
) -> dict[str, list[str]]:
    """Prints a table for each part, and returns its cases' statuses."""
    cores = len(os.sched_getaffinity(0))
    waves = {
        name: [cases[i : i + cores] for i in range(0, len(cases), cores)]
        for name, cases in parts.items()
    }
    left = sum(map(len, waves.values()))
    statuses: dict[str, list[str]] = {name: [] for name in parts}

    def rows(name: str) -> Iterator[list[Any]]:
        nonlocal left
        for wave in waves[name]:
            now = time.monotonic()
            # Over an even share, since the earlier parts matter more.
            end = min(deadline, now + 1.25 * (deadline - now) / left)
            left -= 1
            for case, row in zip(wave, run_together(wave, end, name != "exactness"), strict=True):
                statuses[name].append(row.status)
                yield [*case.label, row.status, *row.cells]

    for name in parts:
        print(f"\n## {name}")
        measure.print_table(headers[name], rows(name))
    return statuses


def conclude(statuses: dict[str, list[str]]) -> int:
    """Prints the count of each outcome, and returns the exit status."""
    print()
    for name, each in statuses.items():
        print(f"{name}: " + ", ".join(f"{each.count(x)} {x}" for x in dict.fromkeys(each)))
    seen = {status for each in statuses.values() for status in each}
    return 1 if WRONG in seen else 0 if seen == {OK} else 2


def main() -> int:
    started = time.monotonic()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--minutes", type=float, default=10, help="for the whole run (default: 10)")
    parser.add_argument("--small", action="store_true", help="tiny sizes, which suit a CPU too")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"There is no part {unknown.pop()!r}. The parts are {', '.join(PARTS)}.")
    if not 0 < arguments.minutes < 10_000:
        parser.error("--minutes must be above 0, and under 10,000.")
    deadline = started + 60 * arguments.minutes - _SECONDS_TO_END
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share the device
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so as to end them

    # Imported here so that the clock counts it, and a worker imports only what it needs.
    from benchmarks import gpu_exactness, gpu_timings

    measure.describe_machine()
    (device,) = run_together([Case((), _device)], deadline, is_timed=False)
    if device.status != OK:
        parser.exit(2, f"Starting JAX: {device.status}\n")
    print(f"JAX's device: {device.cells[1]}")
    if device.cells[0] == "cpu" and not arguments.small:
        parser.exit(2, 'JAX found no GPU. Install ".[cuda]", or pass --small.\n')
    for module, loss in {"numpyro": "no NUTS", "sklearn": "no check on diabetes"}.items():
        if not importlib.util.find_spec(module):
            print(f"{module} is not installed: {loss}.")
    parts, headers = {}, {}
    for name in arguments.parts or PARTS:
        if name == "exactness":
            parts[name], headers[name] = (
                [*gpu_exactness.cases(arguments.small)],
                gpu_exactness.HEADER,
            )
        else:
            parts[name], headers[name] = (
                [*gpu_timings.cases(name, arguments.small)],
                gpu_timings.HEADER,
            )
    return conclude(run_parts(parts, headers, deadline))


if __name__ == "__main__":
    sys.exit(main())
