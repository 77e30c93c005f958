"""Importing the optional dependencies."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f"This needs {package}, which comes with jbridge's {extra} extra. In the jbridge "
            f'checkout, run: pip install ".[{extra}]"'
        ) from error
