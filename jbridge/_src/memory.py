"""Refusing work that cannot fit in memory, before it starts."""

import functools
import os
from pathlib import Path
from typing import Any

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_ASSUMED_BYTES = 2**40  # where the system does not say


@functools.cache
def total_bytes() -> int:
    """The machine's memory, or the limit of a container or a batch job if that is lower."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        physical = _ASSUMED_BYTES
    return min([physical, *cgroup_limits(_MEMBERSHIPS, _CGROUPS)])


def cgroup_limits(memberships: Path, root: Path) -> list[int]:
    """Those of this process's group and of every group above it, in both versions of cgroups."""
    groups = {"": "/", "memory": "/"}
    for line in _read(memberships).splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= {name: path for name in controllers.split(",") if name in groups}
    files = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        files += [root / controller / each / name for each in (own, *own.parents)]
    return [int(text) for text in map(_read, files) if text.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def device_bytes(device: Any) -> int | None:
    """What JAX may use of an accelerator's memory. None for a CPU."""
    return None if device is None else (device.memory_stats() or {}).get("bytes_limit")


def require_room(what: str, num_bytes: int, advice: str, device: Any = None) -> None:
    own = device_bytes(device)
    available, holder = (own, device.device_kind) if own else (total_bytes(), "this machine")
    if num_bytes > available:
        raise MemoryError(
            f"{what} would take {num_bytes / 1e9:,.1f} GB, but {holder} has "
            f"{available / 1e9:,.1f} GB. {advice}"
        )
