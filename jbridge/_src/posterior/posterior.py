"""What `fit` returns."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jbridge._src import checks
from jbridge._src.files import archive, fileformat
from jbridge._src.messages import listed, warn
from jbridge._src.model import shorthand
from jbridge._src.posterior import marginal, prediction, sandwich, selection, survival, to_arviz
from jbridge._src.posterior.mixing import check_mixing
from jbridge._src.posterior.selection import Selection
from jbridge._src.posterior.summary import Summary
from jbridge._src.posterior.survival import Survival
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.runs import running
from jbridge._src.runs.problem import FIRST_LEVELS, Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.sampling import runner
from jbridge._src.tables.data import Rows, read_number, read_prob, read_rows

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def carries_draws(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """So that a `KeyboardInterrupt` has a `posterior`, wherever in the call it was raised."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except KeyboardInterrupt as interrupt:
            earlier = next((x for x in arguments[:1] if isinstance(x, Posterior)), None)
            vars(interrupt).setdefault("posterior", earlier)
            raise

    return call


class Posterior:
    """Draws from a bridge posterior, in the units of the data. `fit` and `load` make one.

    Wherever a method takes `X`, it is read as `fit` read it: a frame's columns are matched by
    name, and an array's by position. One row may be a dict or a series. Without `X`, the method
    uses the rows that were fitted.
    `**keywords` are the family's `row_keywords`, such as `trials` or `precision`, for those rows.
    """

    __module__ = "jbridge"  # which is what a pickle then names

    def __init__(self, record: Record) -> None:
        self._record = record

    def __reduce__(self) -> tuple[Any, ...]:
        # As a file holds it, so that a pickle names no private class and outlives this release.
        return Posterior._unpickle, (
            *fileformat.pack(self._record),
            fileformat.code_of(self._record),
        )

    @classmethod
    def _unpickle(cls, header: Any, arrays: Any, code: dict[str, Any]) -> "Posterior":
        return cls(fileformat.supply(fileformat.unpack(header, arrays), code))

    def __repr__(self) -> str:
        num_chains, num_draws = self._record.shape
        return (
            f"<Posterior: {self._problem.family.name}, {len(self.names):,} coefficients, "
            f"{num_chains:,} chains of {num_draws:,} draws>"
        )

    @property
    def draws(self) -> Draws:
        """NumPy arrays of shape (chain, draw, ...).

        They are `beta`, `intercept` (0 if there is none), and the parameters of the family and the
        prior, such as `sigma2`, `tau`, `nu` and `alpha`. A prior's refer to the scaled problem.
        """
        draws = self._record.draws
        return {x: draws[x] for x in draws if x != FIRST_LEVELS} if FIRST_LEVELS in draws else draws

    @property
    def info(self) -> Draws:
        """For each draw, the moves' acceptance rates and counts, and the solver's residual."""
        return self._record.info

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column of `draws["beta"]`, whose last axis may be for `classes`."""
        return self._problem.data.encoding.names

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """For a family of classes, the labels that were coded as 0, 1, ..."""
        return self._problem.data.classes

    @property
    def priors(self) -> dict[str, Any]:
        """The priors used, defaults included, as keywords for `fit`."""
        return dict(self._problem.priors)

    @property
    def x_scale(self) -> np.ndarray:
        """What each column was divided by."""
        return self._problem.scaling.x_scale.copy()

    @property
    def y_scale(self) -> float:
        """What y was divided by."""
        return self._problem.scaling.y_scale

    @property
    def sampler(self) -> str:
        """The name of the sampler used: never "auto"."""
        return self._record.schedule.sampler.name

    @property
    def solver(self) -> str:
        """The solver used: never "auto"."""
        return self._problem.solver

    def level_effects(self, factor: str) -> dict[Any, np.ndarray]:
        """The (chain, draw) array of each level's own effect, in the units of the data.

        These are what the prior shrinks to 0, and `draws["beta"]` holds their differences from the
        first. That one's is 0 if the factor has an unshrunk level, or the model no intercept.
        """
        encoding, factors = self._problem.data.encoding, self._problem.factors
        if (span := encoding.factors().get(str(factor))) is None:
            known = listed(list(encoding.factors())) or "none"
            raise ValueError(f"{factor!r} is not a factor with several levels. X has {known}.")
        first = np.zeros(self.draws["intercept"].shape)
        if str(factor) in factors:
            first += self._record.draws[FIRST_LEVELS][:, :, factors.index(str(factor))]
        effects = [first, *(first + self.draws["beta"][:, :, j] for j in span)]
        return dict(zip(encoding.levels[str(factor)], effects, strict=True))

    def summary(self, prob: float = 0.9, *, max_rows: int = 30, sandwich: bool = False) -> Summary:
        """A table of means, intervals and diagnostics, under the priors, sampler and solver used.

        Args:
            prob: The probability of the central interval.
            max_rows: With more coefficients than this, only the largest are printed.
            sandwich: For quantile regression, whether to summarise `sandwich_draws()`.
        """
        checks.require_count("max_rows", max_rows, 1)
        checks.require_flag("sandwich", sandwich)
        record, notes = self._record, []
        if sandwich:
            record = dataclasses.replace(record, draws=self.sandwich_draws())
            notes = ["Intervals: sandwich-adjusted"]
        elif self._problem.family.gives("score_variance"):
            notes = ["Intervals: not calibrated; summary(sandwich=True) adjusts them"]
        return Summary(record, read_prob(prob), max_rows, notes)

    def predict(self, X: Any = None, *, offset: Any = None, **keywords: Any) -> np.ndarray:
        """The posterior mean of the response at each row.

        For two classes that is the probability of class 1, and for a multinomial or ordinal model
        a column of probabilities for each of `classes`. For quantile regression it is the quantile,
        and for Cox's the hazard relative to that of a row at the columns' means. A model that was
        fitted with an `offset` needs one for new rows.
        """
        return prediction.mean(self._problem, self._predicting, self._rows(X, offset, keywords))

    def predict_interval(
        self, X: Any = None, prob: float = 0.9, *, offset: Any = None, **keywords: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval `(lower, upper)` for a new observation at each row.

        The noise is integrated, not simulated. It is for the Gaussian, Student t and
        exponential-power families.
        """
        rows = self._rows(X, offset, keywords, is_observed=self._problem.family.gives("tail"))
        return prediction.interval(self._problem, self._predicting, rows, read_prob(prob))

    def predict_draws(
        self,
        X: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        noise: bool = True,
        seed: int | None = None,
        **keywords: Any,
    ) -> np.ndarray:
        """Posterior predictive draws, of shape (chain, draw, row).

        Logistic draws are counts of class 1 out of `trials`, and those of several classes are
        places in `classes`. Quantile ones follow the working likelihood.

        With `noise=False` they are instead draws of what `predict` averages.

        Without a `seed`, each call has noise of its own, and the same calls on the same posterior
        repeat exactly. Calls with one seed share their noise, so do not add up their results.
        """
        checks.require_flag("noise", noise)
        rows = self._rows(X, offset, keywords | {"trials": trials}, is_observed=noise)
        if seed is None:
            entropy = prediction.entropy(self.draws, rows, next(self._calls) if noise else 0)
        else:
            entropy = checks.require_count("seed", seed, 0)
        return prediction.simulate(self._problem, self._predicting, rows, noise, entropy)

    def survival(
        self,
        X: Any = None,
        times: Any = None,
        *,
        prob: float = 0.9,
        strata: Any = None,
        offset: Any = None,
    ) -> Survival:
        """For a Cox model, each row's survival curve, with the baseline's uncertainty too.

        Args:
            X, strata, offset: The rows. By default, those that were fitted.
            times: By default, those of the events. With late entry, the curves are for a row that
                has survived until the first entry.
            prob: The probability of the central interval at each time.
        """
        problem, family = self._problem, self._problem.present_family()
        if not family.is_partial:
            raise ValueError(f'survival is for family="cox", not "{family.name}". Use predict.')
        rows, given = problem.data.rows, shorthand.given({"strata": strata})
        if given and "strata" not in rows.per_row:
            raise ValueError("The model was fitted without strata.")
        if X is None:
            _require_none(offset=offset, **given)
        else:
            rows = problem.data.new_rows(X, offset, given, {"strata": family.per_row()["strata"]})
        if times is not None:
            times = read_rows(
                "times", times, checks.require_count("len(times)", np.size(times), 1), 0
            )
        seed = self._record.schedule.seed
        return survival.curves(problem, self._predicting, rows, times, read_prob(prob), seed)

    def log_likelihood(
        self,
        X: Any = None,
        y: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        **keywords: Any,
    ) -> np.ndarray:
        """Each row's log likelihood times its weight, of shape (chain, draw, row).

        For a Cox model these are the terms of the partial likelihood among the rows given. Only
        their sum means anything, so score it on held-out rows, and not by LOO.
        """
        data, family = self._problem.data, self._problem.present_family()
        given = self._row_keywords(keywords | {"trials": trials})
        if X is None:
            _require_none(y=y, weights=weights, offset=offset, **given)
        else:
            rules, labels = family.per_row(), family.takes_labels(given)
            data = data.new_data(X, y, weights, offset, given, rules, labels)
            with jax.enable_x64(True):
                weights = data.weights * ~np.isnan(data.y)
                family.check_response(Inputs(data.y.dtype), data.y, weights, data.per_row)
        return prediction.log_likelihood(self._problem, self._predicting, data)

    def marginal(
        self, j: int | str, *, max_draws: int = 2000, label: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Rao-Blackwellised density of coefficient `j`, as `(grid, density)`.

        The grid is uneven: it includes zero and closes in on it, to resolve the cusp there. The
        density averages up to `max_draws` evenly spaced draws, each at the cost of two sweeps.
        A multinomial model needs the `label` of a class.
        """
        checks.require_count("max_draws", max_draws, 1)
        entries, labels = self._problem.entries([self._problem.data.encoding.place(j)]), [None]
        labels = list(self.classes or ()) if self._problem.family.class_shape else labels
        if label not in labels:
            raise ValueError(
                f"label must be {'one of ' * (len(labels) > 1)}{listed(labels)}, not {label!r}."
            )
        entry = int(entries[labels.index(label)])
        with runner.numerics():
            return marginal.marginal_density(
                self._problem, self._record.draws, entry, self._record.schedule.seed, max_draws
            )

    def marginal_modes(
        self, j: int | str, *, max_draws: int = 2000, label: Any = None
    ) -> np.ndarray:
        """The modes of `marginal(j)`, tallest first. Bumps under 1% of its height are ignored."""
        return marginal.find_modes(*self.marginal(j, max_draws=max_draws, label=label))

    def sandwich_draws(self) -> Draws:
        """For quantile regression, `draws` with the coefficients' spread made calibrated."""
        return sandwich.adjust(self._problem, self.draws)

    def select(self, tolerance: float = 0.5) -> Selection:
        """A few columns that reproduce the posterior mean's fit, with their coefficients.

        A stepwise search finds a small set whose predictions are closer to the posterior mean's
        than a typical draw's are. Unshrunk columns are always in it.

        Args:
            tolerance: The squared distance allowed, as a share of the draws' mean squared
                distance. Lower it to keep more columns.
        """
        tolerance = read_number("tolerance", tolerance, checks.is_positive, "positive")
        return selection.select(self._problem, self._predicting, tolerance)

    @carries_draws
    def extend(
        self,
        num_samples: int,
        *,
        num_workers: int | None = None,
        mesh: Mesh | None = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """A new posterior, with `num_samples` more draws a chain. The keywords are as in `fit`.

        Its draws are those of one unbroken run, bit for bit, on the same mesh and software.
        """
        resources = runner.Resources(num_workers, mesh)
        return conclude(running.extend(self._record, num_samples, resources, progress))

    def save(self, path: archive.PathLike) -> None:
        """Write the run, with its data, to an .npz file at exactly `path`, for `jbridge.load`.

        Any file already there is replaced only once the new one is complete, and keeps its mode.
        """
        archive.write(path, *fileformat.pack(self._record))

    def to_arviz(self, *, log_likelihood: bool = True, predictive: bool = False) -> Any:
        """The run as an `InferenceData` for ArviZ 0.23, or a `DataTree` for 1.x.

        Args:
            log_likelihood: Whether to include it, as `loo` and `compare` need. It takes 8 bytes
                for each draw of each row. A Cox model has none that LOO could use.
            predictive: Whether to include posterior predictive draws, which take as much.
        """
        checks.require_flag("log_likelihood", log_likelihood)
        checks.require_flag("predictive", predictive)
        return to_arviz.convert(self._record, log_likelihood, predictive)

    @property
    def _problem(self) -> Problem:
        return self._record.problem

    @property
    def _predicting(self) -> Draws:
        return prediction.with_level(self._problem, self.draws)

    @functools.cached_property
    def _calls(self) -> Iterator[int]:
        return itertools.count()

    def _row_keywords(self, keywords: dict[str, Any]) -> dict[str, Any]:
        family, given = self._problem.present_family(), shorthand.given(keywords)
        for name in given:
            shorthand.require_applies(name, family.name, family.row_keywords)
        return given

    def _rows(self, X: Any, offset: Any, keywords: Any, is_observed: bool = False) -> Rows:
        given, family = self._row_keywords(keywords), self._problem.family
        if X is None:
            _require_none(offset=offset, **given)
            return self._problem.data.rows
        rules = family.per_row() if is_observed or not family.mean_is_per_unit else {}
        return self._problem.data.new_rows(X, offset, given, rules)


def conclude(result: running.Result) -> Posterior:
    """Return a finished run's posterior, or pass an interrupt on with the draws so far."""
    interrupt: Any = KeyboardInterrupt()
    if result.record is not None and not result.interrupted:
        try:
            check_mixing(result.record)
            _check_fit(result.record)
            return Posterior(result.record)
        except KeyboardInterrupt as error:
            interrupt = error
    interrupt.posterior = Posterior(result.record) if result.record else None
    if result.record:
        interrupt.add_note(
            f"The {result.record.shape[1]:,} draws a chain so far are in this exception's "
            "`posterior`. At a prompt: import sys; posterior = sys.last_value.posterior"
        )
    raise interrupt


def _check_fit(record: Record) -> None:
    family, data = record.problem.family, record.problem.data
    record.problem.placed_prior.check_draws(record.draws)
    if family.gives("caution"):
        rows, data = np.flatnonzero(data.counts), data.present
        eta = prediction.mean_predictor(record.draws, data.rows)
        if message := family.caution(eta, data.y, data.weights, rows):
            warn(message)


def _require_none(**given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} is for new rows, so pass X with it.")
