"""Draws for the gaps of a row, given the rest of it but not its y, from the fitted model for X."""

import dataclasses
import functools
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jbridge._src.core.inputs import Inputs
from jbridge._src.errors.messages import listed
from jbridge._src.model.gaps import Variables
from jbridge._src.moves import imputation
from jbridge._src.runs import imputing
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Data

_DRAWS, _GIBBS_STEPS = 512, 12


def with_imputer(record: Record) -> Record:
    problem = record.problem
    if problem.data.gaps is None:
        return record
    data = dataclasses.replace(problem.data, imputer=Imputer(record))
    return dataclasses.replace(record, problem=dataclasses.replace(problem, data=data))


class Imputer:
    def __init__(self, record: Record) -> None:
        problem, self.schedule, self.state = record.problem, record.schedule, record.state
        self.problem = dataclasses.replace(
            problem, data=dataclasses.replace(problem.data, imputer=None)
        )

    def __call__(
        self, row: np.ndarray, gaps: np.ndarray, ignored: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns that it lacks, and for each draw what to add to the values that fill them.

        They depend on the run and on the columns that are not `ignored`, so separate calls agree.
        """
        scaling = self.problem.scaling
        scaled = scaling.design(np.where(gaps | ignored, np.nan, row)[None], self._no_guards)
        numbers, levels = (x[0] for x in self._variables.read(scaled))
        rng = np.random.default_rng(
            [self.schedule.seed, zlib.crc32(np.nan_to_num(scaled).round(9).tobytes())]
        )
        columns, values = self._in_columns(gaps, numbers, *self._draw(rng, numbers, levels))
        return columns, values - row[columns]

    def completed(self) -> Iterator[Data]:
        """For each chain, the rows that count, as it last imputed them. So those values know y."""
        data, memory = self.problem.data.present, self.state.memory[imputation.NAME]
        assert data.gaps is not None
        numbers = self._variables.read(self._scaled)[0]
        ends = np.append(0, np.isnan(numbers).sum(axis=1).cumsum())
        hidden = np.asarray(memory["hidden"])[:, self.problem.sampled_data.counts > 0]
        is_chosen = hidden == _largest(hidden, self._variables.owners)
        values, X = np.asarray(memory["values"]), np.repeat(data.X[None], len(hidden), axis=0)
        for i in np.flatnonzero(data.gaps.any(axis=1)):
            drawn = values[:, ends[i] : ends[i + 1]], is_chosen[:, i]
            columns, found = self._in_columns(data.gaps[i], numbers[i], *drawn)
            X[:, i, columns] = found
        return (dataclasses.replace(data, X=each, gaps=None) for each in X)

    def _in_columns(
        self, gaps: np.ndarray, numbers: np.ndarray, drawn: np.ndarray, is_chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row's gaps in the user's units, from draws of its missing numbers and of its levels."""
        scaling, known = self.problem.scaling, self._variables
        columns = np.flatnonzero(gaps & scaling.kept)
        places = (np.cumsum(scaling.kept) - 1)[columns]
        if lacking := columns[~np.isin(places, self._modelled)].tolist():
            names = listed([self.problem.data.encoding.names[j] for j in lacking])
            raise ValueError(
                f"A row lacks {names}, which the model for X leaves out, as it does products and "
                "factors with many levels. Fill it in."
            )
        missing = np.flatnonzero(np.isnan(numbers))
        own, indicators = known.indicators
        found = np.hstack(
            [
                known.centre[missing] + known.scale[missing] * drawn,
                np.where(is_chosen, known.ends[1], known.ends[0])[:, own],
            ]
        )
        order = {j: i for i, j in enumerate([*np.take(known.numbers, missing), *indicators])}
        values = found[:, [order[j] for j in places]] * scaling.x_scale[columns]
        return columns, values + scaling.x_centre[columns]

    @functools.cached_property
    def _parameters(self) -> list[np.ndarray]:
        """The loadings and the noise in the newest places, as far back as the end of warm-up."""
        memory, last = self.state.memory[imputation.NAME], int(self.state.sweep.min()) - 1
        sweeps = range(last, min(self.schedule.num_warmup, last) - 1, -imputation.SPACING)
        places = np.array(sweeps[: imputation.HISTORY]) // imputation.SPACING % imputation.HISTORY
        return [np.concatenate(memory[x][:, places]) for x in ("past_loadings", "past_noise")]

    @functools.cached_property
    def _no_guards(self) -> np.ndarray:
        return np.zeros((1, self.problem.scaled_width - self.problem.scaling.width))

    @functools.cached_property
    def _variables(self) -> Variables:
        X, weights = self._scaled, self.problem.data.present.weights
        return Variables.of(Inputs(X.dtype), X, weights, *self.problem.model_for_X)

    @property
    def _scaled(self) -> np.ndarray:
        data = self.problem.data.present
        guards = self._no_guards.repeat(len(data.y), 0)
        return imputing.scaled_with_gaps(data, self.problem.scaling, guards)

    @functools.cached_property
    def _modelled(self) -> np.ndarray:
        return np.append(self._variables.numbers, self._variables.indicators[1])

    def _draw(self, rng: np.random.Generator, numbers: np.ndarray, levels: np.ndarray) -> Any:
        """The missing numbers, in opposite pairs so that their mean is steady; and the levels."""
        loadings, noise = self._parameters
        count, each = len(numbers), -(-_DRAWS // (2 * len(noise)))
        noise = np.pad(noise, ((0, 0), (0, len(levels))), constant_values=1)
        means, loadings = loadings[:, :1], loadings[:, 1:]
        is_seen = ~np.isnan(np.append(numbers, levels))
        weighted = loadings * (is_seen / noise)[:, None]
        covariance = np.linalg.inv(np.eye(loadings.shape[1]) + weighted @ loadings.mT)
        gain, root = (covariance @ weighted).mT, np.linalg.cholesky(covariance).mT
        fixed = (np.nan_to_num(numbers) - means[..., :count]) @ gain[:, :count]
        shape = len(noise), each, loadings.shape[1]
        hidden = np.broadcast_to(np.nan_to_num(levels), (*shape[:2], len(levels)))

        def centre(hidden: np.ndarray) -> np.ndarray:
            return fixed + (hidden - means[..., count:]) @ gain[:, count:]

        for _ in range(_GIBBS_STEPS * bool(is_seen[count:].any())):
            scores = centre(hidden) + rng.standard_normal(shape) @ root
            expected = means[..., count:] + scores @ loadings[..., count:]
            hidden = _in_order(rng, expected, hidden, levels, self._variables.owners)
        wanted = np.flatnonzero(~is_seen | (np.arange(len(is_seen)) >= count))
        middle = means[..., wanted] + centre(hidden) @ loadings[..., wanted]
        away = rng.standard_normal(shape) @ root @ loadings[..., wanted]
        away += np.sqrt(noise[:, None, wanted]) * rng.standard_normal(away.shape)
        both = np.stack([middle + away, middle - away], axis=2).swapaxes(0, 1)
        drawn, hidden = np.split(both.reshape(-1, len(wanted)), [len(wanted) - len(levels)], axis=1)
        return drawn, hidden == _largest(hidden, self._variables.owners)


def _in_order(
    rng: np.random.Generator, means: Any, old: Any, levels: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """A Gibbs step for hidden variables, of which the row's own level's is the largest."""
    from scipy.special import log_ndtr, ndtri_exp

    def below(means: np.ndarray, bound: np.ndarray) -> np.ndarray:
        return means + ndtri_exp(log_ndtr(bound - means) - rng.standard_exponential(means.shape))

    is_own, new = levels == 1, np.full(means.shape, -np.inf)
    rivals = _largest(np.where(is_own, -np.inf, old), owners)
    new[..., is_own] = -below(-means[..., is_own], -rivals[..., is_own])
    is_other = levels == 0
    new[..., is_other] = below(means[..., is_other], _largest(new, owners)[..., is_other])
    return np.where(np.isnan(levels), 0, new)


def _largest(hidden: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each level, the largest of its factor's."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    return np.maximum.reduceat(hidden, starts, axis=-1)[..., owners] if len(owners) else hidden
