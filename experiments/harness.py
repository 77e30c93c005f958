"""What the studies here and the benchmarks share: arguments, cores, a clock and tables."""

import argparse
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_PINNED = "JBRIDGE_BENCHMARK_CORES"


def use_cores(count: int) -> None:
    """Restart this program on `count` cores, with one BLAS thread and BLAS's own kernel choice.

    Libraries size their thread pools as they load, so it has to be a restart. Peers that run as
    child processes inherit the same cores.
    """
    if _PINNED in os.environ:
        return
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("The benchmarks pin themselves to cores, which needs Linux.")
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < count:
        sys.exit(f"This benchmark needs {count} cores, but has {len(cores)}.")
    os.sched_setaffinity(0, cores[:count])
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1") | {_PINNED: str(count)}
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        environment.pop(name, None)
    os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)


def one_core() -> None:
    use_cores(1)


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--data-dir", type=Path, help="a folder of data, instead of downloading")
    return result


def describe_machine() -> None:
    import jax

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    print(
        f"{names[0] if names else platform.machine()}, {len(os.sched_getaffinity(0))} core(s); "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    import jax

    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - started


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row at a time, so that a long run shows its progress."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print(
            "| " + " | ".join(map(_cell, [*row, *[None] * (len(header) - len(row))])) + " |",
            flush=True,
        )


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
