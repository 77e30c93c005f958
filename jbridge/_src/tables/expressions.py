"""Parsing a formula and running its code, by formulaic."""

import dataclasses
import functools
import importlib
import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jbridge._src.extras import import_extra
from jbridge._src.tables import frames
from jbridge._src.tables.columns import Column
from jbridge._src.tables.encoding import title


@functools.lru_cache(maxsize=32)
def parse(text: str, available: tuple[str, ...]) -> Any:
    formulaic = import_extra("formulaic", "formula")
    try:
        parsed = formulaic.Formula(
            text, _ordering="none", _context={"__formulaic_variables_available__": available}
        )
    except formulaic.errors.FormulaicError as error:
        hint = " For a random intercept, give its factor a block in prior=." * ("|" in text)
        raise ValueError(f"The formula cannot be read.{hint} {error}") from None
    if not hasattr(parsed, "lhs"):
        raise ValueError(f'formula must have two sides, as in "y ~ x", but is {text!r}.')
    if isinstance(parsed.rhs, tuple) or isinstance(parsed.lhs, tuple):
        raise ValueError("A formula has no |. For a random intercept, give its factor a block.")
    return parsed


def variables_in(side: Any, columns: Sequence[str]) -> tuple[str, ...]:
    factors = [factor for term in side for factor in term.factors]
    names = {x.expr for x in factors if x.eval_method.value == "lookup"}
    code = [x.expr for x in factors if x.eval_method.value == "python"]
    return tuple(x for x in columns if x in names or any(mentions(each, x) for each in code))


def mentions(code: str, name: str) -> bool:
    """As a variable, and not as a function, an attribute or a keyword."""
    return name in code and bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(]|=[^=])", code))


def needed(text: str, context: Mapping[str, Any], columns: Sequence[str]) -> dict[str, Any]:
    """Only what its code names, so that a posterior does not hold all of its caller's variables."""
    parsed = parse(text, ())
    factors = [x for side in (parsed.lhs, parsed.rhs) for term in side for x in term.factors]
    code = " ".join(x.expr for x in factors if x.eval_method.value == "python")
    names = set(re.findall(r"(?<![\w.])[^\W\d]\w*(?!\w|=[^=])", code)) & context.keys() - set(
        columns
    )
    # A variable of the caller's, such as a number called scale, does not hide a transform.
    return Names({x: context[x] for x in names if x not in _transforms() or callable(context[x])})


@functools.cache
def _transforms() -> dict[str, Any]:
    own = import_extra("formulaic.transforms", "formula")

    @own.stateful_transform
    def bs(*arguments: Any, _state: Any = None, **options: Any) -> Any:
        # As in R. Otherwise a new row just beyond the old ones would be an error.
        return own.basis_spline(*arguments, _state=_state, **{"extrapolation": "extend"} | options)

    def as_factor(values: Any) -> Any:
        """It takes no contrasts, since every level is shrunk alike."""
        return import_extra("pandas", "formula").Series(values).astype("category")

    return own.TRANSFORMS | {"bs": bs, "C": as_factor}


def run(code: str, raw: dict[str, Column], rows: np.ndarray, context: Any, state: Any) -> Any:
    pandas = import_extra("pandas", "formula")
    evaluate: Callable[..., Any] = import_extra(
        "formulaic.utils.stateful_transforms", "formula"
    ).stateful_eval
    series = {name: pandas.Series(x.values[rows]).infer_objects() for name, x in raw.items()}
    for name in (name for name, x in raw.items() if x.categories):
        series[name] = series[name].astype(pandas.CategoricalDtype(raw[name].categories, True))
    names = _transforms() | context | series | {"Q": series.__getitem__}
    try:
        with np.errstate(all="ignore"):  # what is not finite is named later, with its row
            return evaluate(code, names, {}, state, None)
    except Exception as error:
        raise ValueError(f"The formula's {code} raised {type(error).__name__}: {error}") from error


def as_columns(name: str, value: Any, rows: np.ndarray) -> Iterator[tuple[str, Column]]:
    """What some code gave for those rows, with the others missing."""
    first = int(getattr(value, "__formulaic_metadata__", None) is not None)  # poly counts from 1
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, np.ndarray) and value.ndim == 2:
        value = dict(enumerate(value.T, first))
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        for key, each in value.items():
            yield from as_columns(f"{name}[{key}]", each, rows)
        return
    column = frames.read_column(title(name), value, int(rows.sum()))
    if not rows.all():
        is_number = column.values.dtype.kind in "biuf"
        whole = np.full(len(rows), np.nan if is_number else None)
        whole[rows] = column.values
        column = dataclasses.replace(column, values=whole)
    yield name, column


def callers_names() -> dict[str, Any]:
    """Those of the nearest caller outside this package."""
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("jbridge."):
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}


class Names(dict[str, Any]):
    """What a formula's code uses. A module among them is pickled as its name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {x: each.__name__ for x, each in self.items() if inspect.ismodule(each)}
        return _with_modules, ({x: self[x] for x in self if x not in modules}, modules)


def _with_modules(plain: dict[str, Any], modules: dict[str, str]) -> Names:
    return Names(plain | {x: importlib.import_module(name) for x, name in modules.items()})
