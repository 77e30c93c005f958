"""Does a default fit agree with maximum likelihood on ordinary models, drawn at random?

Run it with `python -m experiments.ordinary_models`, which fails if any model does. A seed fixes a
model and its data, so `--seeds 17` repeats one, and `draw(17)` gives it to look into.

With 1,000 rows for 12 coefficients, a prior should do little but remove noise. So a fit fails if:

- it warns, or raises an error;
- it predicts new rows worse than statsmodels does, by more than that fit's own error could be by
  bad luck. That error, as a deviance on as many rows as were fitted, is χ² on its coefficients;
- an effect's mean is too many standard errors from statsmodels'. Their difference varies less
  than that estimate does, if shrinking does any good (Hausman, 1978);
- a well-determined effect's sd is over twice the standard error, or too small to reach the truth;
- an indicator's ratio is wrong a thousandfold. That is for those with no maximum likelihood.

Each limit is one that chance passes in one model of 10,000, but for the two round numbers.
"""

import argparse
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jbridge
from experiments import harness, random_designs
from experiments.random_designs import Design
from experiments.random_extras import EXTRAS
from experiments.random_outcomes import OUTCOMES, Estimate, Observed, Outcome

NUM_ROWS, WIDTH = 1000, 12
FALSE_ALARM = 1e-4
FIRST_EXTRA = 10_000  # the seed from which `EXTRAS` take the turns
_NEW_SAMPLES = 2  # each of as many rows as are fitted
_WIDEST_SIGNAL = 1.5  # its sd, beyond which classes would be nearly separable


class Model(NamedTuple):
    """The design and the offset have the fitted rows, and then the new ones."""

    seed: int
    outcome: Outcome
    design: Design
    is_formula: bool
    beta: np.ndarray  # the truth for the natural columns, with a row for each predictor
    eta: np.ndarray
    observed: Observed
    offset: np.ndarray | None
    weights: np.ndarray | None
    unshrunk: str | None

    def __str__(self) -> str:
        given = [x for x in ("offset", "weights") if getattr(self, x) is not None]
        given += [f"{name}={x}" for name, x in self.outcome.options.items()]
        given += [f"unshrunk={self.unshrunk}"] * bool(self.unshrunk)
        form = self.formula + " as an array" * (not self.is_formula)
        return "; ".join([f"Seed {self.seed}: {type(self.outcome).__name__}", form, *given])

    @property
    def formula(self) -> str:
        return f"y ~ {self.design.formula}{self.outcome.terms}"

    @property
    def size(self) -> int:
        return len(self.observed["y"])

    @property
    def counts(self) -> np.ndarray:
        return np.ones(self.size, int) if self.weights is None else self.weights

    @property
    def repetition(self) -> float:
        """A repeated row is not a fresh one, so variances are this many times what fits believe."""
        return (self.counts**2).sum() / self.counts.sum()

    def inputs(self, rows: slice) -> tuple[Any, dict[str, Any]]:
        table = {name: x[rows] for name, x in self.design.table.items()}
        offset = None if self.offset is None else self.offset[rows]
        return table if self.is_formula else self.design.X[rows], {"offset": offset}

    def fit(self, **options: Any) -> jbridge.Posterior:
        (X, given), observed = self.inputs(slice(self.size)), dict(self.observed)
        y, family = observed.pop("y"), self.outcome.family
        given |= {"weights": self.weights, "unshrunk": self.unshrunk, "progress": False}
        given |= observed | self.outcome.options | options
        if self.is_formula:
            words, terms = re.findall(r"\w+", self.formula), self.design.formula.split(" + ")
            X = self.outcome.spoilt(X, [x for x in terms if words.count(x) == 1])
            return jbridge.fit_formula(self.formula, X | {"y": y}, family, **given)
        return jbridge.fit(X, y, family, names=self.design.names, **given)

    def maximise(self) -> Estimate:
        """On the natural columns, where rounding is no trouble, and with rows repeated."""
        rows = np.repeat(np.arange(self.size), self.counts)
        offset = np.zeros(len(rows)) if self.offset is None else self.offset[rows]
        observed = {name: x[rows] for name, x in self.observed.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a rare indicator often has no finite estimate
            return self.outcome.maximise(self.design.natural[rows], offset, observed)


class Verdict(NamedTuple):
    faults: list[str]
    loss: float = np.nan  # the deviance of new rows, for each coefficient; about 1 at the maximum
    reference_loss: float = np.nan
    gap: float = np.nan  # the largest difference in an effect, in standard errors
    num_determined: int = 0


def draw(seed: int, size: int = NUM_ROWS) -> Model:
    """The families take turns, and so does whatever else would need another compilation."""
    kinds: Any = OUTCOMES if seed < FIRST_EXTRA else EXTRAS
    rng, (turn, place) = np.random.default_rng(seed), divmod(seed % FIRST_EXTRA, len(kinds))
    adds_columns = hasattr(kinds[place], "more_columns")
    is_formula, has_unshrunk = turn % 2 == 0 or adds_columns, turn % 8 >= 6
    design = random_designs.draw(rng, size, 1 + _NEW_SAMPLES, WIDTH, is_formula)
    outcome = kinds[place](rng)
    if adds_columns:
        design = design._replace(table=design.table | outcome.more_columns(size, len(design.X)))

    shape = outcome.num_predictors, len(design.names)
    beta = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-1.3, 0.2, shape)
    beta *= (rng.random(shape) < rng.uniform(0.1, 0.8)) * (1 + design.is_indicator)
    signal = (design.natural - design.natural.mean(axis=0)) @ beta.T
    factor = outcome.unit / max(1, signal.std(axis=0).max() / _WIDEST_SIGNAL)
    eta = outcome.level + factor * signal

    offset = None
    if outcome.num_predictors == 1 and rng.random() < 0.3:
        offset = outcome.unit * np.log(rng.uniform(0.2, 2, len(eta)))
        eta = eta + offset[:, None]
        # The intercept takes up its unit, as of days for years.
        offset = offset + outcome.unit * rng.choice([0, np.log(365)])
    weights = rng.integers(1, 4, size) if rng.random() < 0.3 and not adds_columns else None
    observed = outcome.simulate(eta[:size])
    # What a user leaves unshrunk is most often an exposure or a treatment.
    choices = [x for x in design.names if x in design.table] or design.names[-1:]
    choices += 3 * [x for x in choices if x.startswith(("rare", "treated"))]
    unshrunk = str(rng.choice(choices)) if has_unshrunk else None
    return Model(
        seed, outcome, design, is_formula, factor * beta, eta, observed, offset, weights, unshrunk
    )


def judge(model: Model) -> Verdict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            posterior = model.fit()
            X, given = model.inputs(slice(model.size, None))
            prediction = posterior.predict(X, new_levels="prior", **given)
        except (ValueError, jbridge.SamplingError) as error:
            return Verdict([f"It raised {error!r}"])
    verdict = compare(model, _draws(model, posterior), prediction)
    return verdict._replace(faults=[f"It warned: {x.message}" for x in caught] + verdict.faults)


def compare(model: Model, draws: np.ndarray, prediction: np.ndarray) -> Verdict:
    """`draws` has the shape (draw, predictor, column of X)."""
    estimate, design, new = model.maximise(), model.design, slice(model.size, None)
    repetition = model.repetition

    offset = np.zeros(len(model.eta)) if model.offset is None else model.offset
    truth, count = model.outcome.mean(model.eta[new]), estimate.beta.size + len(estimate.beta)
    loss, reference_loss = (
        model.outcome.deviance(truth, x).mean() * model.counts.sum() / repetition
        for x in (prediction, estimate.predict(design.natural[new], offset[new]))
    )
    faults = []
    bad_luck = stats.chi2.isf(FALSE_ALARM, count)
    if not loss <= min(reference_loss, bad_luck) + bad_luck:  # a separated fit is no standard
        faults.append(f"New rows have a deviance of {loss:.0f}, against {reference_loss:.0f}.")

    # The effects are the user's coefficients, and the natural ones: a slope at the centre, say.
    to_natural = design.to_natural()
    maps = np.vstack([np.linalg.inv(to_natural), np.eye(len(to_natural))])
    names = design.names + [f"{name}, centred," for name in design.names]
    effects = np.concatenate([draws, draws @ to_natural.T], axis=2)
    mean, sd, best, true = (
        effects.mean(0),
        effects.std(0),
        estimate.beta @ maps.T,
        model.beta @ maps.T,
    )
    error = np.sqrt(np.einsum("ei,kij,ej->ke", maps, estimate.covariance, maps))
    limit = stats.norm.isf(FALSE_ALARM / (2 * error.size)) * np.sqrt(repetition)
    is_determined = abs(best) > limit * error
    is_ratio = np.tile(design.is_indicator, 2) & (not model.outcome.is_continuous)
    checks = {
        "disagrees": ~(abs(mean - best) <= limit * error),
        "is too vague": is_determined & (sd > 2 * error),
        "is too sure": is_determined & (abs(mean - true) > limit * sd),
        "is absurd": is_ratio & (abs(mean - true) > np.log(1000)),
    }
    # Where a column is natural but for its units, the two effects are one.
    is_distinct = np.r_[[True] * len(to_natural), _is_mixed(to_natural, design)]
    for fault, fails in checks.items():
        for k, e in np.argwhere(fails & is_distinct):
            faults.append(
                f"{names[e]} {fault}: {mean[k, e]:.4g} ± {sd[k, e]:.2g}, against {best[k, e]:.4g} "
                f"± {error[k, e]:.2g} and a truth of {true[k, e]:.4g}."
            )
    gap = (abs(mean - best) / error).max() / np.sqrt(repetition)
    num_determined = int((is_determined & is_distinct).sum())
    return Verdict(faults, loss / count, reference_loss / count, gap, num_determined)


def _is_mixed(to_natural: np.ndarray, design: Design) -> np.ndarray:
    return (abs(to_natural) > 1e-9 * design.X.std(axis=0)).sum(axis=1) > 1


def _draws(model: Model, posterior: jbridge.Posterior) -> np.ndarray:
    is_quantile = model.outcome.family == "quantile"
    beta = (posterior.sandwich_draws() if is_quantile else posterior.draws)["beta"]
    names = [name.replace(" ", "") for name in posterior.names]
    beta = np.concatenate(beta)[:, [names.index(name) for name in model.design.names]]
    if model.outcome.family == "multinomial":
        beta = beta[..., 1:] - beta[..., :1]
    return np.atleast_3d(beta).swapaxes(1, 2)


def report(model: Model, verdict: Verdict) -> str:
    size = f" --rows {model.size}" * (model.size != NUM_ROWS)
    again = f"Repeat it with: python -m experiments.ordinary_models --seeds {model.seed}{size}"
    return "\n    ".join([str(model), *verdict.faults, again])


def _rows(verdicts: dict[str, list[Verdict]]) -> Iterator[list[Any]]:
    for name, each in verdicts.items():
        faults, loss, reference_loss, gap, num_determined = zip(*each, strict=True)
        counts = len(each), sum(map(bool, faults)), sum(num_determined)
        losses = np.nanmedian(loss), np.nanmedian(reference_loss)
        yield [name, *map(str, counts), np.nanmax(gap), *losses]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=24, help="the models for each family")
    parser.add_argument("--seeds", type=int, nargs="+", help="these models instead")
    parser.add_argument("--rows", type=int, default=NUM_ROWS, help="the rows that each one fits")
    options = parser.parse_args(arguments)
    verdicts: dict[str, list[Verdict]] = {}
    extras = range(FIRST_EXTRA, FIRST_EXTRA + options.count * len(EXTRAS))
    for seed in options.seeds or [*range(options.count * len(OUTCOMES)), *extras]:
        model = draw(seed, options.rows)
        verdict = judge(model)
        verdicts.setdefault(type(model.outcome).__name__, []).append(verdict)
        if verdict.faults:
            print(report(model, verdict), end="\n\n", flush=True)
    header = ["Outcome", "Models", "Failed", "Well-determined effects", "Largest gap, in errors"]
    harness.print_table([*header, "Median loss", "statsmodels'"], _rows(verdicts))
    if any(x.faults for each in verdicts.values() for x in each):
        sys.exit(1)


if __name__ == "__main__":
    main()
