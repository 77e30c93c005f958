"""`Model.with_data`, which is called once a sweep and so does as little as it can."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.family import RowKeyword, row_rules
from jbridge._src.core.inputs import Inputs, tie_times
from jbridge._src.core.prior import Prior
from jbridge._src.design.base import Design
from jbridge._src.design.matrices import ScaledSparse
from jbridge._src.errors import checks
from jbridge._src.model import design, matrix, propriety, rows
from jbridge._src.model.columns import Columns
from jbridge._src.model.likelihood import Likelihood
from jbridge._src.solvers.base import Solver
from jbridge._src.xla import sharding


class Data(NamedTuple):
    """The fields of a `Model` that depend on its data."""

    likelihood: Likelihood
    design: Design
    solver: Solver
    stamps: rows.Stamps
    source: rows.Source
    valid_inputs: Array


def replaced(data: Data, prior: Prior, every: Columns, given: dict[str, Any]) -> tuple[Data, Any]:
    """With those inputs in place of its own; and the response, which is still to be read."""
    old, source, columns = data.likelihood, data.source, every.of_one_predictor()
    family, inputs = old.family, Inputs(every.mean.dtype)
    rules = {"offset": RowKeyword(0)} | row_rules(family)
    for name in given.keys() - {"X", "y", "weights", *rules}:
        raise TypeError(
            f"with_data got {name!r}, but the {family.name} family has only X, y, weights and "
            f"{', '.join(rules)}."
        )
    known = {"weights": old.weights, "offset": old.offset, **old.per_row}
    if not checks.is_traced(known):
        known = jax.tree.map(sharding.to_host, known)
    if given.keys() & set(capabilities.times(family)):
        given = given | tie_times(capabilities.times(family), known | {"y": old.y} | given)
    values = known | given
    weights = rows.read_weights(inputs, values["weights"], len(old.y))
    per_row = {
        name: rows.read_rows(inputs, name, values[name], rule, weights)
        for name, rule in rules.items()
        if name in values
    }
    offset = per_row.pop("offset")
    rows.check_offset(family, inputs, offset)
    y = rows.read_response(
        Inputs(inputs.dtype), family, given.get("y", old.y), weights, per_row, every
    )
    X = _read_matrix(inputs, data.solver, columns, given["X"], weights) if "X" in given else None
    blanks = source.blanks | {
        name: rows.blank_rows(each, weights) for name, each in given.items() if name != "weights"
    }
    if "weights" in given:
        _require_filled(inputs, {x: blanks[x] for x in blanks.keys() - given.keys()}, weights)
        propriety.require_enough_weight(inputs, family, weights, columns)

    built = design.Built(data.solver, data.design, data.stamps.X, getattr(old, "basis", None))
    kept = source.X if X is None or source.X is None else X
    is_rescaled = capabilities.is_least_squares(family) and bool(given.keys() - {"y", "offset"})
    if X is not None or "weights" in given:
        whole = _stored_matrix(data, columns) if X is None else X
        if whole is not None:
            propriety.require_flat_independent(inputs, family, whole, weights, columns)
            target = y - offset
            propriety.require_residual(
                inputs, family, prior, whole, target, weights, columns, has_basis=False
            )
    if is_rescaled and X is None and kept is None and not data.solver.is_iterative:
        raise ValueError("fit does not keep X, so new weights or precisions need X as well.")
    if X is not None or is_rescaled:
        row_scale = capabilities.row_scale(family, weights, per_row)
        built = design.rebuild(built, kept if X is None else X, columns, row_scale, X is not None)
        built = design.for_predictors(built, every.predictor_shape)
    arrays = sharding.as_rows_of(old.y, (y, weights, offset, per_row))
    kept = kept if kept is source.X else matrix.copied(kept)
    likelihood = rows.likelihood_of(family, arrays, basis=built.basis)
    stamps = rows.Stamps.of(built.stamp, weights, offset, per_row)
    source, valid = rows.Source(kept, jax.device_put(blanks)), data.valid_inputs & inputs.valid
    return Data(likelihood, built.design, built.solver, stamps, source, valid), given.get(
        "y", old.y
    )


def _read_matrix(inputs: Inputs, solver: Solver, columns: Columns, X: Any, weights: Any) -> Any:
    X, shape = matrix.as_matrix(X), (len(weights), columns.num_features)
    if X.shape != shape:
        raise ValueError(
            f"X must keep its shape, {shape}, but has {X.shape}. A weight of 0 leaves a row out."
        )
    X = matrix.read_matrix(inputs, X, weights)
    if isinstance(X, ScaledSparse) and not solver.is_iterative:
        raise ValueError(
            'This model\'s X is dense. Pass a dense one, or build it with solver="cg".'
        )
    return X


def _require_filled(inputs: Inputs, blanks: dict[str, Any], weights: Any) -> None:
    for name in sorted(blanks):
        blank = blanks[name] if checks.is_traced(blanks[name]) else sharding.to_host(blanks[name])
        inputs.require(
            (~blank | (weights == 0)).all(),
            f"{name} is missing in a row whose weight was 0, and now is not. Pass {name} too.",
        )


def _stored_matrix(data: Data, columns: Columns) -> Any:
    """Its dense X, as the checks take it."""
    if data.source.X is not None:
        return matrix.as_matrix(data.source.X).astype(columns.mean.dtype, copy=False)
    stored = data.design.of_one_predictor
    if not stored.is_explicit:
        return None
    return matrix.as_matrix(stored.explicit.to_array())[:, : columns.num_features]
