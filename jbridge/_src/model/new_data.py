"""`Model.with_data`, which is called once a sweep and so does as little as it can."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax

from jbridge._src import capabilities, checks, residence
from jbridge._src.gaussian.base import DenseSolver, Solver
from jbridge._src.gaussian.conjugate_gradient import ConjugateGradient
from jbridge._src.gaussian.stacked import Stacked
from jbridge._src.matrices import SparseDesign
from jbridge._src.model import design, propriety, rows
from jbridge._src.model.columns import Columns
from jbridge._src.protocols.family import RowKeyword, row_rules
from jbridge._src.protocols.inputs import Inputs, tie_times

if TYPE_CHECKING:
    from jbridge._src.model.model import Model


def replace_data(model: "Model", given: dict[str, Any]) -> "Model":
    old, family, source, inputs = model.likelihood, model.family, model.source, Inputs(model.dtype)
    assert source is not None
    rules = {"offset": RowKeyword(0)} | row_rules(family)
    for name in given.keys() - {"X", "y", "weights", *rules}:
        raise TypeError(
            f"with_data got {name!r}, but the {family.name} family has only X, y, weights and "
            f"{', '.join(rules)}."
        )
    known = {"weights": old.weights, "offset": old.offset, **old.per_row}
    if not checks.is_traced(known):
        known = jax.tree.map(residence.to_host, known)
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
        Inputs(model.dtype), family, given.get("y", old.y), weights, per_row, model.columns
    )
    X = _read_design(inputs, model, given["X"], weights) if "X" in given else None
    blanks = source.blanks | {
        name: rows.blank_rows(each, weights) for name, each in given.items() if name != "weights"
    }
    if "weights" in given:
        _require_filled(inputs, {x: blanks[x] for x in blanks.keys() - given.keys()}, weights)
        propriety.require_enough_weight(inputs, family, weights, model.columns.of_one_class())

    solver, basis = model.solver, getattr(old, "basis", None)
    kept = source.X if X is None or source.X is None else X
    is_rescaled = capabilities.is_least_squares(family) and bool(given.keys() - {"y", "offset"})
    columns = model.columns.of_one_class()
    if X is not None or "weights" in given:
        whole = _stored_design(model, columns) if X is None else X
        if whole is not None:
            propriety.require_flat_independent(inputs, family, whole, weights, columns)
            target = y - offset
            propriety.require_residual(
                inputs, family, model.prior, whole, target, weights, columns, has_basis=False
            )
    if is_rescaled and X is None and kept is None and solver.name != "cg":
        raise ValueError("fit does not keep X, so new weights or precisions need X as well.")
    if X is not None or is_rescaled:
        row_scale = capabilities.row_scale(family, weights, per_row)
        solver, basis = _rebuilt(solver, kept if X is None else X, columns, row_scale), None
    arrays = residence.as_rows_of(old.y, (y, weights, offset, per_row))
    return dataclasses.replace(
        model,
        likelihood=rows.likelihood_of(family, *arrays, basis=basis),
        solver=solver,
        valid_inputs=model.valid_inputs & inputs.valid,
        prepared=model.prepared if solver is model.solver else {},
        source=rows.Source(
            kept if kept is source.X else design.copied(kept), jax.device_put(blanks)
        ),
    ).with_response_of_same_rows(given.get("y", old.y))


def _read_design(inputs: Inputs, model: "Model", X: Any, weights: Any) -> Any:
    X, shape = design.as_design(X), (len(weights), model.columns.num_features)
    if X.shape != shape:
        raise ValueError(
            f"X must keep its shape, {shape}, but has {X.shape}. A weight of 0 leaves a row out."
        )
    X = design.read_design(inputs, X, weights)
    if isinstance(X, SparseDesign) and model.solver.name != "cg":
        raise ValueError(
            'This model\'s X is dense. Pass a dense one, or build it with solver="cg".'
        )
    return X


def _require_filled(inputs: Inputs, blanks: dict[str, Any], weights: Any) -> None:
    for name in sorted(blanks):
        blank = blanks[name] if checks.is_traced(blanks[name]) else residence.to_host(blanks[name])
        inputs.require(
            (~blank | (weights == 0)).all(),
            f"{name} is missing in a row whose weight was 0, and now is not. Pass {name} too.",
        )


def _stored_design(model: "Model", columns: Columns) -> Any:
    """Its dense X, as the checks take it."""
    solver = model.solver.inner if isinstance(model.solver, Stacked) else model.solver
    if model.source is not None and model.source.X is not None:
        return design.as_design(model.source.X)
    if not isinstance(solver, DenseSolver):
        return None
    return design.as_design(solver.matrix)[:, : columns.num_features]


def _rebuilt(solver: Solver, X: Any, columns: Columns, row_scale: Any) -> Solver:
    if isinstance(solver, Stacked):
        return Stacked(_rebuilt(solver.inner, X, columns, row_scale), solver.count)
    if isinstance(solver, ConjugateGradient) and X is None:
        return dataclasses.replace(solver, row_scale=jax.device_put(row_scale))
    if isinstance(solver, ConjugateGradient):
        return design.build_solver("cg", X, columns, row_scale)[0]
    return design.build_for_one_sweep(
        "wide" if solver.name == "wide" else "cholesky", X, columns, row_scale
    )
