"""The moves' memory as arrays: `tuning/` and `cache/` for ours, and `memory/` for a user's."""

import re
from typing import Any

from jbridge._src.errors.messages import listed, warn
from jbridge._src.io import schema

_LABEL = re.compile(r"(.*?)(_\d+)?")  # a sweep gives a suffix to the second move of one name
_UNKNOWN = "unknown tuning"  # a key of the memory that no move's name can be


def pack(memory: dict[str, Any]) -> dict[str, Any]:
    groups, tuning = ({y: x for x, y in each.items()} for each in (schema.GROUPS, schema.TUNING))
    arrays = dict(memory.get(_UNKNOWN, {}))
    for path, array in flattened({x: memory[x] for x in memory if x != _UNKNOWN}).items():
        name, kind = _renamed(path, groups, tuning)
        arrays[f"{kind}/{name}"] = array
    return arrays


def unpack(arrays: dict[str, Any]) -> dict[str, Any]:
    memory: dict[str, Any] = {}
    for name, array in arrays.items():
        group, _, stored = name.partition("/")
        if group not in ("tuning", "cache", "memory"):
            continue
        path, kind = _renamed(stored, schema.GROUPS, {} if group == "memory" else schema.TUNING)
        *keys, last = (_UNKNOWN, name) if group == "tuning" != kind else path.split("/")
        level = memory
        for key in keys:
            level = level.setdefault(key, {})
        level[last] = array
    if _UNKNOWN in memory:
        warn(
            f"No move in this jbridge can use {listed(list(memory[_UNKNOWN]))}. The draws are "
            "whole, and saving keeps that tuning. But extend may mix slowly without it: upgrade "
            "jbridge, or fit again."
        )
    return memory


def _renamed(path: str, groups: dict[str, str], entries: dict[str, str]) -> tuple[str, str]:
    """The path in the tables' other names, and whether it is tuning, a cache or other memory."""
    label, _, rest = path.partition("/")
    move, suffix = _LABEL.fullmatch(label).groups("")  # type: ignore[union-attr]
    if move in groups:
        inner, kind = _renamed(rest, groups, entries)
        is_cache = rest.partition("/")[0] in schema.CACHE_KEYS
        return f"{groups[move]}{suffix}/{inner}", "cache" if is_cache else kind
    own = {old: new for old, new in entries.items() if old.startswith(f"{move}/")}
    if own and not schema.CACHE_KEYS.isdisjoint(rest.split("/")):
        return f"{next(iter(own.values())).partition('/')[0]}{suffix}/{rest}", "cache"
    for old, new in own.items():
        if match := re.fullmatch(old.replace("*", r"(\w+)"), f"{move}/{rest}"):
            return new.replace("*", "".join(match.groups())).replace("/", f"{suffix}/", 1), "tuning"
    return path, "memory"


def flattened(memory: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, x in memory.items():
        flat |= flattened(x, f"{prefix}{key}/") if isinstance(x, dict) else {prefix + key: x}
    return flat
