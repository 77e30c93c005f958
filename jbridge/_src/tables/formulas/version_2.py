"""How a run that was saved in format version 2 reads its formula, and so must go on reading it.

Its code is plain Python on the columns as they come, with all of formulaic's transforms.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jbridge._src.errors.extras import import_extra
from jbridge._src.tables.columns import Column
from jbridge._src.tables.formulas import evaluation, transforms
from jbridge._src.tables.formulas.expressions import Expression


class Evaluator(evaluation.Evaluator):
    """Spaces in its labels count."""

    def named(self, name: str) -> Column:
        return dataclasses.replace(super().named(name), is_literal=True)

    def columns(self, expression: Expression) -> dict[str, Column]:
        found = super().columns(expression).items()
        return {name: dataclasses.replace(column, is_literal=True) for name, column in found}

    def _as_it_stands(self, expression: Expression) -> None:
        return None

    def _prepared(
        self, expression: Expression, raw: dict[str, Column], rows: np.ndarray
    ) -> tuple[dict[str, Any], Callable[[Any], Any]]:
        series = {name: _as_series(column, rows) for name, column in raw.items()}
        if self.is_checked and rows.sum() == 1:
            _require_no_statistic(expression, series, self.context)
        return series, _compiled(expression.text, self.context, self.state)


def _as_series(column: Column, rows: np.ndarray) -> Any:
    pandas = import_extra("pandas", "formula")
    series = pandas.Series(column.values[rows]).infer_objects()
    if column.categories:
        return series.astype(pandas.CategoricalDtype(column.categories, True))
    return (
        series.astype(np.int64)
        if series.dtype.kind in "iu" and series.dtype.itemsize < 8
        else series
    )


def _compiled(code: str, context: Mapping[str, Any], state: Any) -> Callable[[Any], Any]:
    evaluate = import_extra("formulaic.utils.stateful_transforms", "formula").stateful_eval
    own = import_extra("formulaic.transforms", "formula")
    bs = own.stateful_transform(
        functools.partial(own.basis_spline.__wrapped__, extrapolation="extend")
    )
    known = own.TRANSFORMS | {"bs": bs, "C": transforms.as_factor}
    names = known | {x: each for x, each in context.items() if x not in known or callable(each)}
    return lambda series: evaluate(code, names | series | {"Q": series.get}, {}, state, None)


def _require_no_statistic(expression: Expression, series: Any, context: Mapping[str, Any]) -> None:
    """Such a run did not keep them, and one new row has no others to show that it lacks them."""
    state: dict[str, Any] = {"transforms": {}, "statistics": {}}
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # code that only it could run
        expression.learn(series, context, state)
    for name in state["statistics"]:
        raise ValueError(
            f"The formula's {expression.text} depends on the other rows, and this saved run did "
            f"not keep its {name}. Fit it again."
        )
