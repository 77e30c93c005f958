"""What `fit` returns."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np
from jax.sharding import Mesh

from jbridge._src import capabilities
from jbridge._src.core.distributions import Normal
from jbridge._src.errors import checks
from jbridge._src.errors.messages import listed, warn
from jbridge._src.io import archive, fileformat
from jbridge._src.posterior import (
    coefficient_tables,
    contrasts,
    credible_sets,
    description,
    inclusion,
    intervals,
    marginal,
    moments,
    new_rows,
    prediction,
    r_squared,
    sandwich,
    selection,
    survival,
    to_arviz,
)
from jbridge._src.posterior.credible_sets import CredibleSet
from jbridge._src.posterior.imputer import with_imputer
from jbridge._src.posterior.mixing import check_mixing
from jbridge._src.posterior.new_levels import draws_for, require_prior
from jbridge._src.posterior.selection import Selection
from jbridge._src.posterior.summary import Summary
from jbridge._src.posterior.survival import Survival
from jbridge._src.runs import running
from jbridge._src.runs.problem import HIDDEN, Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.sampling import runner
from jbridge._src.tables.data import read_number, read_prob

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
    Inputs that `fit` took from named columns are taken from the same ones. With
    `new_levels="prior"`, a level that the fit never saw has its effect drawn from the prior.
    """

    __module__ = "jbridge"  # which is what a pickle then names

    def __init__(self, record: Record) -> None:
        self._run = with_imputer(record)

    def __reduce__(self) -> tuple[Any, ...]:
        # As a file holds it, so that a pickle names no private class and outlives this release.
        return Posterior._unpickle, (
            *fileformat.pack(self._run),
            fileformat.code_of(self._run),
        )

    @classmethod
    def _unpickle(cls, header: Any, arrays: Any, code: dict[str, Any]) -> "Posterior":
        return cls(fileformat.supply(fileformat.unpack(header, arrays), code))

    def __repr__(self) -> str:
        num_chains, num_draws = self._run.shape[0], self._run.num_samples
        family, modelled = self._problem.family.name, description.modelled_class(self._problem)
        family += f" for class {modelled}" * bool(modelled)
        return (
            f"<Posterior: {family}, {len(self.names):,} coefficients, "
            f"{num_chains:,} chains of {num_draws:,} draws{', as moments' * bool(self._run.tally)}>"
        )

    @property
    def draws(self) -> Draws:
        """NumPy arrays of shape (chain, draw, ...).

        They are `beta`, `intercept` (0 if there is none), and the parameters of the family and the
        prior, such as `sigma2`, `tau`, `nu` and `alpha`. A prior's refer to the scaled problem.
        For quantile regression or a survey, take intervals from `sandwich_draws()`.
        A fit that kept moments has all but `beta`.
        """
        draws = self._run.traces
        if self._run.tally:
            return moments.Traces({x: draws[x] for x in draws if x not in HIDDEN})
        return {x: draws[x] for x in draws if x not in HIDDEN} if draws.keys() & HIDDEN else draws

    @property
    def info(self) -> Draws:
        """For each draw, the moves' acceptance rates and counts, and the solver's residual."""
        return self._run.info

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column of `draws["beta"]`, whose last axis may be for `classes`."""
        return self._problem.data.encoding.names

    @property
    def inclusion(self) -> np.ndarray:
        """Under a prior with exact zeros, the probability that each of `names` is in the model.

        A factor's levels share theirs, as a group's columns do. An unshrunk column has 1, and one
        that `fit` left out has 0. Where a product was centred, that of its factor is for the
        factor's effect at the middle of the data.
        """
        inclusion.require_zeros(self._run, "inclusion")
        return self._inclusion.copy()

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """For a family of classes, the labels that were coded as 0, 1, ..."""
        return self._problem.data.classes

    @property
    def dropped_rows(self) -> np.ndarray:
        """The places of the rows that `missing="drop"` left out. They keep their places."""
        return np.array(self._problem.data.origin.dropped, int)

    @property
    def priors(self) -> dict[str, Any]:
        """The priors used, defaults included, as keywords for `fit`."""
        problem, priors = self._problem, dict(self._problem.priors)
        # A default that is on a main effect at the middle of its product has no such keyword.
        is_centred = any(each.factor in problem.scaled_unshrunk for each in problem.scaling.shears)
        if is_centred and isinstance(priors["unshrunk_prior"], Normal):
            del priors["unshrunk_prior"]
        return priors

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
        return self._run.schedule.sampler.name

    @property
    def thin(self) -> int:
        """The sweeps for each draw kept. A default `fit` raises it if the chains mix slowly."""
        return self._run.schedule.thin

    @property
    def keep(self) -> str:
        """Whether the fit kept "draws" or "moments"."""
        return self._run.schedule.keep

    @property
    def beta(self) -> np.ndarray:
        """The posterior mean of the coefficients."""
        return self._run.mean_beta

    @property
    def solver(self) -> str:
        """The solver used: never "auto"."""
        return self._problem.solver

    def summary(self, prob: float = 0.9, *, max_rows: int = 30, sandwich: bool = False) -> Summary:
        """A table of means, intervals and diagnostics, under the priors, sampler and solver used.

        Args:
            prob: The probability of the central interval.
            max_rows: With more coefficients than this, only the largest are printed. Any other
                vector prints its first so many elements.
            sandwich: Whether to insist on `sandwich_draws()`. They are used in any case for
                survey weights, and for quantile regression unless `fit` was given a `scale`.
        """
        checks.require_flag("sandwich", sandwich)
        record = self._adjusted if sandwich else self._run if self._run.tally else self._reported
        is_adjusted = record is not self._run
        return coefficient_tables.of_parameters(record, read_prob(prob), max_rows, is_adjusted)

    def ratios(self, prob: float = 0.9, *, max_rows: int = 30, reference: Any = None) -> Summary:
        """A table of exp(β): the odds, rate or hazard ratio for one unit of each column.

        A level's is against its factor's first. An ordinal model's is for the odds of a higher
        grade, and a multinomial's for those of each class against the `reference`, by default the
        first. The table has medians, and its `p_positive` is the probability of exceeding 1.
        Of several predictors, it has those that the family's `ratio_of` gives a ratio for.
        """
        return coefficient_tables.of_ratios(self._reported, read_prob(prob), max_rows, reference)

    def contrast(
        self,
        first: Any,
        second: Any = None,
        *,
        prob: float = 0.9,
        ratio: bool = False,
        reference: Any = None,
        weights: Any = None,
        offset: Any = None,
        new_levels: str = "error",
        **keywords: Any,
    ) -> Summary:
        """A table whose row "contrast" compares coefficients, or predictions.

        Args:
            first: Weights by coefficient, such as `{"site[b]": 1, "site[c]": -1}`, which with
                several predictors give a row for each, such as "contrast[count]". Or rows.
            second: Other rows. The contrast is then what `predict` gives, averaged over the first
                rows, less the same for these: a difference in means or in risks. Each row counts
                as many times as its weight times its `trials`.
            prob: The probability of the central interval.
            ratio: Whether to report a ratio instead: of the two averages, or the exponential of
                the weighted coefficients.
            reference: For a multinomial's coefficients, the class to compare with, as in `ratios`.
            weights: How many each row stands for. Like `trials`, they come by default from the
                column that `fit` named, or those in `cbind`. Or they are the fit's own, if the sets
                are its rows with the compared variables changed. 1 is for a plain average.
            offset, new_levels, **keywords: As in `predict`. Each of these inputs with a value for
                each row is for both sets, or is a tuple of two arrays, one for each set.
        """
        checks.require_flag("ratio", ratio)
        record, prob = self._reported, read_prob(prob)
        if second is not None:
            inputs = keywords | {"weights": weights, "offset": offset}
            return contrasts.of_predictions(
                record, [first, second], inputs, new_levels, prob, ratio
            )
        if weights is not None:
            raise ValueError("weights are for two sets of rows, so pass second with them.")
        return contrasts.of_coefficients(record, first, prob, ratio, reference)

    def r_squared(self) -> np.ndarray:
        """Draws of the Bayesian R², of shape (chain, draw), on the rows that were fitted.

        It is the variance of the fitted means, over that plus the variance of the residuals. For
        several classes both are summed over their indicators. For a Cox model it is on the scale of
        the log hazard, with π²/6 for the residuals. On wide data, trust `cross_validate` instead.
        """
        return r_squared.r_squared(self._problem, draws_for(self._record))

    def sandwich_draws(self) -> Draws:
        """For quantile regression or a survey, `draws` with the coefficients' spread calibrated.

        Summaries, contrasts, credible intervals, plots and `to_arviz` use them by default, unless
        a quantile fit was given a `scale`.
        """
        return {name: x for name, x in self._adjusted.draws.items() if name not in HIDDEN}

    def predict(
        self, X: Any = None, *, offset: Any = None, new_levels: str = "error", **keywords: Any
    ) -> np.ndarray:
        """The posterior mean of the response at each row.

        For two classes that is the probability of class 1, and for a multinomial or ordinal model
        a column of probabilities for each of `classes`. For quantile regression it is the quantile,
        and for Cox's the hazard relative to that of a row at the columns' means. A model that was
        fitted with an `offset` needs one for new rows.

        Under a log link the plain mean may not exist, so it is a limited one: a draw counts for
        at most ten times the row's 90% quantile. That matters only to a row that is uncertain by
        orders of magnitude.

        With `new_levels="prior"`, every unseen level has the same prediction: the average of the
        known levels', or for a continuous y, that at the centre of their prior.
        """
        rows = new_rows.to_predict(self._run, X, offset, keywords, new_levels)
        return prediction.posterior_mean(moments.centred(self._run), rows)

    def predict_interval(
        self,
        X: Any = None,
        prob: float = 0.9,
        *,
        offset: Any = None,
        noise: bool = True,
        new_levels: str = "error",
        **keywords: Any,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval `(lower, upper)` for a new observation at each row.

        The noise is integrated, not simulated. It is for the Gaussian, Student t,
        exponential-power and Weibull families. With `noise=False` it is the credible interval for
        what `predict` averages, such as the mean or the risk, and is for every family.
        """
        checks.require_flag("noise", noise)
        if noise:
            intervals.require_tail(self._problem)
        method = None if noise else "mean"
        rows = new_rows.to_predict(self._run, X, offset, keywords, new_levels, method)
        record = moments.centred(self._run) if self._run.tally else self._reported
        interval = intervals.of_observation if noise else intervals.of_mean
        return interval(self._problem, draws_for(record, rows), rows, read_prob(prob))

    def predict_draws(
        self,
        X: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        noise: bool = True,
        seed: int | None = None,
        new_levels: str = "error",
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
        record, keywords = self._record, keywords | {"trials": trials}
        method = "simulate" if noise else "mean"
        rows = new_rows.to_predict(record, X, offset, keywords, new_levels, method)
        if seed is None:
            seed = prediction.entropy(record.draws, rows, next(self._calls) if noise else 0)
        else:
            seed = checks.require_count("seed", seed, 0)
        return prediction.simulate(
            self._problem, draws_for(self._reported, rows), rows, noise, seed
        )

    def survival(
        self,
        X: Any = None,
        times: Any = None,
        *,
        prob: float = 0.9,
        offset: Any = None,
        new_levels: str = "error",
        **keywords: Any,
    ) -> Survival:
        """Each row's survival curve, for Cox's, Weibull's or any family with `log_survival`.

        Args:
            X, offset, new_levels, **keywords: The rows, with any `strata`. By default, the fitted.
            times: By default, those of the events. With late entry, a Cox model's curves are for a
                row that has survived until the first entry.
            prob: The probability of the central interval at each time. It includes the uncertainty
                of the baseline.
        """
        survival.require_curves(self._problem)
        rows = new_rows.to_predict(self._record, X, offset, keywords, new_levels, "log_survival")
        return survival.curves(self._reported, rows, times, read_prob(prob))

    def log_likelihood(
        self,
        X: Any = None,
        y: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        new_levels: str = "error",
        **keywords: Any,
    ) -> np.ndarray:
        """Each row's log likelihood times its weight, of shape (chain, draw, row).

        For a Cox model these are the terms of the partial likelihood among the rows given. Only
        their sum means anything, so score it on held-out rows, and not by LOO.
        """
        keywords |= {"trials": trials}
        data = new_rows.observed(self._problem, X, y, weights, offset, keywords, new_levels)
        require_prior(self._problem, data.unseen)
        return prediction.log_likelihood(self._problem, draws_for(self._record, data.rows), data)

    def level_effects(self, factor: str) -> dict[Any, np.ndarray]:
        """The (chain, draw) array of each level's own effect, in the units of the data.

        These are what the prior shrinks to 0, and `draws["beta"]` holds their differences from the
        first. That one's is 0 if the factor has an unshrunk level, or the model no intercept.
        A random intercept's are in `draws["beta"]` as they are.
        """
        encoding = self._problem.data.encoding
        if (span := encoding.factors().get(str(factor))) is None:
            known = listed(list(encoding.factors())) or "none"
            raise ValueError(f"{factor!r} is not a factor with several levels. X has {known}.")
        effects = [self._reported.draws["beta"][:, :, j].copy() for j in span]
        if str(factor) in encoding.references():
            first = self._problem.first_effect(self._record.draws, str(factor))
            effects = [first.copy(), *(first + each for each in effects)]
        return dict(zip(encoding.levels[str(factor)], effects, strict=True))

    def marginal(
        self, j: int | str, *, max_draws: int = 2000, label: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Rao-Blackwellised density of coefficient `j`, as `(grid, density)`.

        The grid is uneven: it includes zero and closes in on it, to resolve the cusp there. The
        density averages up to `max_draws` evenly spaced draws, each at the cost of two sweeps.
        With several predictors, `label` is the class or the name of one.
        """
        marginal.require_density(self._record)
        checks.require_count("max_draws", max_draws, 1)
        labels, names = (
            list(self._problem.predictor_labels) or [None],
            self._problem.coefficient_names,
        )
        if label is None and j in names and j not in self.names:  # as the summary prints it
            column, code = divmod(names.index(j), len(labels))
            j, label = self.names[column], labels[code]
        entries = self._problem.entries([self._problem.data.encoding.place(j)])
        if label not in labels:
            raise ValueError(
                f"label must be {'one of ' * (len(labels) > 1)}{listed(labels)}, not {label!r}."
            )
        entry = int(entries[labels.index(label)])
        with runner.numerics():
            grid, density = marginal.marginal_density(
                self._problem, self._record.draws, entry, self._record.schedule.seed, max_draws
            )
        if self._reported is self._record:
            return grid, density
        plain, adjusted = (x.coefficients[..., entry] for x in (self._record, self._reported))
        return sandwich.widen_density(grid, density, plain, adjusted)

    def marginal_modes(
        self, j: int | str, *, max_draws: int = 2000, label: Any = None
    ) -> np.ndarray:
        """The modes of `marginal(j)`, tallest first. Bumps under 1% of its height are ignored."""
        return marginal.find_modes(*self.marginal(j, max_draws=max_draws, label=label))

    def credible_sets(self, prob: float = 0.95, *, min_purity: float = 0.5) -> list[CredibleSet]:
        """Under a prior with exact zeros, a small set of columns for each signal that is found.

        Where columns are nearly equal, the data may show that one of them matters, and not which.
        No column is in two sets, and one that the prior cannot leave out is in none.

        Args:
            prob: The least probability that a set has a member in the model.
            min_purity: The least absolute correlation between two members. A signal that has no
                such set is not reported, since it could be almost anywhere.
        """
        inclusion.require_zeros(self._record, "credible_sets")
        purity = read_number("min_purity", min_purity, lambda x: (x >= 0) & (x <= 1), "in [0, 1]")
        return credible_sets.find(self._record, read_prob(prob), purity)

    def select(
        self, tolerance: float = 0.5, *, size: int | None = None, fdr: float | None = None
    ) -> Selection:
        """A few columns that reproduce the posterior mean's fit, with their coefficients.

        A stepwise search finds a small set whose predictions are closer to the posterior mean's
        than a typical draw's are. Unshrunk columns are always in it.

        Args:
            tolerance: The squared distance allowed, as a share of the draws' mean squared
                distance. Lower it to keep more columns.
            size: How many to keep instead, counting unshrunk ones, and a factor as one.
            fdr: Under a prior with exact zeros, a false discovery rate to choose by instead. The
                likeliest columns are taken while the expected share of them that are null is within
                it, but none that is more probably out than in. A factor or a group counts once.
        """
        tolerance = read_number("tolerance", tolerance, checks.is_positive, "positive")
        if size is not None and checks.require_count("size", size, 1) and tolerance != 0.5:
            raise ValueError("Give tolerance or size, not both.")
        if fdr is not None:
            if size is not None or tolerance != 0.5:
                raise ValueError("Give fdr alone, without tolerance or size.")
            inclusion.require_zeros(self._record, "fdr")
            fdr = read_number("fdr", fdr, lambda x: (x > 0) & (x < 1), "in (0, 1)")
        return selection.select(self, tolerance, size, fdr)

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

        It keeps `thin`, and never runs longer than it is asked to.
        Its draws are those of one unbroken run, bit for bit, on the same mesh and software.
        """
        resources = runner.Resources(num_workers, mesh)
        return conclude(running.extend(self._run, num_samples, resources, progress))

    def save(self, path: archive.PathLike) -> None:
        """Write the run, with its data, to an .npz file at exactly `path`, for `jbridge.load`.

        Any file already there is replaced only once the new one is complete, and keeps its mode.
        """
        archive.write(path, *fileformat.pack(self._run))

    def to_arviz(self, *, log_likelihood: bool = True, predictive: bool = False) -> Any:
        """The run as an `InferenceData` for ArviZ 0.23, or a `DataTree` for 1.x.

        Args:
            log_likelihood: Whether to include it, as `loo` and `compare` need. It takes 8 bytes
                for each draw of each row. A Cox model has none that LOO could use. On wide data
                LOO fails for most rows, so use `jbridge.cross_validate`.
            predictive: Whether to include posterior predictive draws, which take as much.
        """
        checks.require_flag("log_likelihood", log_likelihood)
        checks.require_flag("predictive", predictive)
        return to_arviz.convert(self._record, self._reported.draws, log_likelihood, predictive)

    @property
    def _problem(self) -> Problem:
        return self._run.problem

    @property
    def _record(self) -> Record:
        """The run, for whatever needs all its draws."""
        if self._run.tally:
            raise ValueError(moments.NO_DRAWS)
        return self._run

    @functools.cached_property
    def _calls(self) -> Iterator[int]:
        return itertools.count()

    @functools.cached_property
    def _inclusion(self) -> np.ndarray:
        return inclusion.probabilities(self._run)

    @functools.cached_property
    def _adjusted(self) -> Record:
        return dataclasses.replace(self._record, draws=sandwich.adjust(self._record))

    @property
    def _reported(self) -> Record:
        """The run with the draws that intervals come from."""
        return self._adjusted if sandwich.is_default(self._record) else self._record


def conclude(result: running.Result) -> Posterior:
    """Return a finished run's posterior, or pass an interrupt on with the draws so far."""
    interrupt: Any = KeyboardInterrupt()
    record = result.snapshot.record if result.snapshot else None
    if record and not result.interrupted:
        try:
            check_mixing(record, result.has_mixed)
            _check_fit(record)
            return Posterior(record)
        except KeyboardInterrupt as error:
            interrupt = error
    interrupt.posterior = None
    if record and record.shape[1]:
        interrupt.posterior = Posterior(record)
        interrupt.add_note(
            f"The {record.num_samples:,} draws a chain so far are in this exception's "
            "`posterior`. At a prompt: import sys; posterior = sys.last_value.posterior"
        )
    raise interrupt


def _check_fit(record: Record) -> None:
    family, data = record.problem.family, record.problem.data
    capabilities.check_draws(record.problem.placed_prior, record.draws)
    if family.gives("caution"):
        is_whole = True if data.gaps is None else ~data.gaps.any(axis=1)
        if not (rows := np.flatnonzero(data.counts * is_whole)).size:
            return
        data = data.present if data.gaps is None else data.take(rows)
        eta = prediction.mean_predictor(moments.centred(record).draws, data.rows)
        if message := capabilities.caution(family, eta, data.y, data.weights, rows):
            warn(message)
