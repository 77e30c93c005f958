"""Refusing work that cannot fit in memory, before it starts."""

import functools
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 2**40  # where the system does not say


@functools.cache
def total_bytes() -> int:
    """The machine's memory, or its container's limit if that is lower."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_ASSUMED_BYTES]
    for path in map(Path, _CONTAINER_LIMITS):
        text = path.read_text().strip() if os.access(path, os.R_OK) else ""
        limits += [int(text)] if text.isdigit() else []
    return min(limits)


def require_room(what: str, num_bytes: int, advice: str) -> None:
    available = total_bytes()
    if num_bytes > available:
        raise MemoryError(
            f"{what} would take {num_bytes / 1e9:,.1f} GB, but this machine has "
            f"{available / 1e9:,.1f} GB. {advice}"
        )
