"""What a formula's code takes from all the fitted rows, such as `x.mean()`, as plain values."""

import datetime
from typing import Any

import numpy as np

from jbridge._src.errors.extras import import_extra


def pack(value: Any, num_rows: int) -> Any:
    """None unless it is a statistic: one value, or a list that is not one for each row."""
    pandas = import_extra("pandas", "formula")
    lists = np.ndarray | pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray
    if not isinstance(value, list | tuple) and not (isinstance(value, lists) and value.ndim == 1):
        return _scalar(value)
    if len(value) == num_rows:
        return None
    packed = {"list" if isinstance(value, list | tuple) else "values": list(map(_scalar, value))}
    if isinstance(value, pandas.Series):
        packed["index"] = list(map(_scalar, value.index))
    return None if any(None in each for each in packed.values()) else packed


def unpack(packed: Any) -> Any:
    pandas = import_extra("pandas", "formula")
    if not isinstance(packed, dict):
        return np.float64(packed) if isinstance(packed, float) else packed
    if "number" in packed:
        return np.float64(packed["number"])
    if "date" in packed:
        return pandas.Timestamp(packed["date"])
    if "duration" in packed:
        return pandas.Timedelta(packed["duration"])
    lists = {name: list(map(unpack, each)) for name, each in packed.items()}
    if "index" in lists:
        return pandas.Series(lists["values"], lists["index"])
    return lists["list"] if "list" in lists else np.array(lists["values"])


def _scalar(value: Any) -> Any:
    pandas = import_extra("pandas", "formula")
    if isinstance(value, datetime.date | np.datetime64):
        return {"date": pandas.Timestamp(value).isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"duration": str(pandas.Timedelta(value))}
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):  # which JSON lacks
        return {"number": str(value)}
    return value if type(value) in (bool, int, float, str) else None
