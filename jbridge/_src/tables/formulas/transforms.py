"""The functions that a formula can use. Those from formulaic were each read against its source."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jbridge._src.errors.extras import import_extra

_NO_CONTRASTS = (
    "Every level is shrunk alike, so a factor takes no contrasts. Write C(x). Its levels are "
    "reported against the first, which you can choose by giving the column a categorical dtype."
)
# formulaic's or R's, with what to write instead.
WITHDRAWN = {
    "lag": "A row's value would depend on its neighbours. Add the lagged column to the frame.",
    "hashed": "Write C(x): a factor may have thousands of levels.",
    "s": "It must be a term by itself.",
    "strata": 'Pass strata="its name" instead.',
    "offset": "It must be a term by itself.",
    "Surv": "It must be the whole left side.",
    "cbind": "It must be the whole left side.",
} | dict.fromkeys(
    ("contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "relevel"), _NO_CONTRASTS
)
CONSTANTS = {"np": np, "pi": np.pi, "TRUE": True, "FALSE": False}
_ELEMENTWISE = "log10 log2 log1p exp exp2 expm1 sqrt sin cos tan tanh floor sign mean median"


@functools.cache
def offered() -> dict[str, Callable[..., Any]]:
    own = _formulaic().TRANSFORMS
    return {
        **{name: getattr(np, name) for name in _ELEMENTWISE.split()},
        **{name: own[name] for name in ("I", "center", "scale", "standardize")},
        **{each.__name__: each for each in (bs, cc, cr, ns, poly, log)},
        "cs": cr,
        "exp10": lambda x: 10.0**x,  # formulaic's is x**10
        "C": as_factor,
        "factor": as_factor,
        "sd": functools.partial(np.std, ddof=1),
        "ceiling": np.ceil,
        "pmin": lambda *each: functools.reduce(np.minimum, each),
        "pmax": lambda *each: functools.reduce(np.maximum, each),
        "ifelse": np.where,
        "c": lambda *values: list(values),
    }


def remembers(function: Any) -> bool:
    """Whether it takes `_state`, a dict that it fills from the first rows that it sees."""
    return getattr(function, "__is_stateful_transform__", False)


def _remembering(function: Any) -> Any:
    function.__is_stateful_transform__ = True
    return function


def as_factor(values: Any, *contrasts: Any, **options: Any) -> Any:
    if contrasts or options:
        raise TypeError(_NO_CONTRASTS)
    return import_extra("pandas", "formula").Series(values).astype("category")


def log(x: Any, base: float = np.e) -> Any:
    """NumPy's would take a base for its output."""
    return np.log(x) / np.log(base)


@_remembering
def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    *,
    _state: Any,
    **options: Any,
) -> Any:
    """formulaic's basis is wrong unless its knots are in order, and inside the bounds."""
    if "knots" not in _state:
        x = np.asarray(x, float)
        lower, upper = options.get("lower_bound"), options.get("upper_bound")
        lower, upper = x.min() if lower is None else lower, x.max() if upper is None else upper
        count = (df or 0) - degree - options.get("include_intercept", False)
        if knots is None and count > 0:
            df, knots = None, _quantiles(x[(x >= lower) & (x <= upper)], count)
        knots = None if knots is None else np.sort(np.ravel(knots)).tolist()
        if knots and not lower < knots[0] <= knots[-1] < upper:
            raise ValueError(f"Its knots must lie strictly between {lower:g} and {upper:g}.")
    options = {"extrapolation": "extend"} | options  # as in R, for a row beyond the fitted ones
    return _formulaic().basis_spline(x, df, knots, degree, _state=_state, **options)


@_remembering
def cr(x: Any, df: int | None = None, knots: Any = None, *, _state: Any, **options: Any) -> Any:
    if df is not None and df + (options.get("constraints") is not None) < 3:
        raise ValueError("With so few df it is a straight line, so write the column itself.")
    return _formulaic().natural_cubic_spline(x, df, knots, _state=_state, **options)


@_remembering
def ns(x: Any, df: int | None = None, knots: Any = None, *, _state: Any, **options: Any) -> Any:
    """It spans the curves that R's does: `cr`'s, less the constant, with knots at quantiles."""
    if knots is None and df and df > 1 and not _state:
        knots, df = _quantiles(np.asarray(x, float), df - 1), None
    return cr(x, df, knots, _state=_state, constraints="center", **options)


@_remembering
def cc(x: Any, df: int | None = None, knots: Any = None, *, _state: Any, **options: Any) -> Any:
    if options.get("lower_bound") is None or options.get("upper_bound") is None:
        raise ValueError(
            "Its period must be given, or December would be January. For months, write "
            "cc(x, df=4, lower_bound=0, upper_bound=12)."
        )
    basis = _formulaic().cyclic_cubic_spline(x, df, knots, _state=_state, **options)
    if len(_state["knots"]) < 4:  # formulaic's is then not smooth
        raise ValueError("It needs df=3 or more, or two knots.")
    return basis


@_remembering
def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: Any) -> Any:
    """With too few values, formulaic's would scale up rounding errors into a column."""
    if not (raw or _state) and len(np.unique(x)) <= degree:
        raise ValueError(f"Its degree must be below the {len(np.unique(x))} distinct values.")
    return _formulaic().poly(np.asarray(x, float), degree, raw, _state=_state)


def _quantiles(x: np.ndarray, count: int) -> np.ndarray:
    """Those of its distinct values, if ties would make two of them equal, or one a bound."""
    shares = np.linspace(0, 1, count + 2)
    points = np.quantile(x, shares)
    return (points if np.diff(points).all() else np.quantile(np.unique(x), shares))[1:-1]


def _formulaic() -> Any:
    return import_extra("formulaic.transforms", "formula")
