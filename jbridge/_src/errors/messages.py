"""Warnings and the wording of lists."""

import inspect
import warnings
from typing import Any


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the user's line, however deep in the package it starts."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("jbridge."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def printable(text: str) -> str:
    """With control characters escaped, so that no name can pass for another or break a table."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)


def listed(values: Any, limit: int = 8) -> str:
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(map(repr, values[:limit])) + more
