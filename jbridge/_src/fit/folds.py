"""Dividing rows into folds."""

import numbers
from typing import Any

import numpy as np

from jbridge._src.errors import checks
from jbridge._src.tables import frames, missing_values
from jbridge._src.tables.data import Data


def assign(data: Data, folds: Any, groups: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's fold, or −1 if it does not count; and the number of its group."""
    used = data.counts > 0
    units = np.arange(len(used)) if groups is None else _codes("groups", groups, used)
    if not isinstance(folds, numbers.Number):
        fold = _codes("folds", folds, used)
        if fold.max() < 1:
            raise ValueError("folds has the same label in every row, so no row is left to fit.")
        if len(set(zip(units[used], fold[used], strict=True))) > len(set(units[used])):
            raise ValueError("folds puts rows of one of the groups in different folds.")
        return fold, units
    count, most = checks.require_count("folds", folds, 2), len(set(units[used]))
    if count > most:
        what = "rows" if groups is None else "groups"
        raise ValueError(f"folds is {count}, but there are only {most} {what}.")
    strata = data.y if data.classes else data.per_row.get("event", np.zeros(len(used))) > 0
    fold = np.full(len(used), -1)
    fold[used] = _balanced(units[used], strata[used].astype(int), count, seed)
    return fold, units


def _balanced(units: np.ndarray, strata: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each unit, the largest first, joins the fold that has least of its strata."""
    units = np.unique(units, return_inverse=True)[1]
    sizes = np.zeros((units.max() + 1, strata.max() + 1))
    np.add.at(sizes, (units, strata), 1)
    order = np.random.default_rng(seed).permutation(len(sizes))
    totals, chosen = np.zeros((count, sizes.shape[1])), np.empty(len(sizes), int)
    shares = sizes / sizes.sum(axis=0).clip(min=1)
    for unit in order[np.argsort(-sizes[order].sum(axis=1), kind="stable")]:
        chosen[unit] = np.lexsort([totals.sum(axis=1), totals @ shares[unit]])[0]
        totals[chosen[unit]] += sizes[unit]
    return chosen[units]


def _codes(name: str, values: Any, used: np.ndarray) -> np.ndarray:
    column = frames.read_column(name, values, len(used))
    codes = column.codes(column.levels(used), used)
    missing_values.refuse({name: np.flatnonzero(codes < 0)}, used)
    return np.where(used, codes, -1)
