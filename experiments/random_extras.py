"""More outcomes for the study of ordinary models: censored, zero-inflated, grouped and so on."""

from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

from experiments.random_designs import Columns
from experiments.random_outcomes import Estimate, Gaussian, Observed, Outcome, Poisson

_NUM_GROUPS = 40


def _maximised(log_likelihood: Callable[[np.ndarray], float], start: np.ndarray) -> Any:
    """The estimate and its covariance. A faint ridge keeps a separated effect's finite."""

    def loss(x: np.ndarray) -> float:
        return np.nan_to_num(1e-4 * x @ x - log_likelihood(x), nan=1e300)

    best = optimize.minimize(loss, start, method="BFGS").x
    values, vectors = np.linalg.eigh(approx_hess(best, loss))
    return best, vectors / np.maximum(values, 1e-4) @ vectors.T


class Tobit(Gaussian):
    """Up to half of the rows are below a limit of detection, and some above a ceiling."""

    information = 0.5

    def law(self, centre: np.ndarray, rest: np.ndarray) -> Any:
        return stats.norm(centre, np.exp(rest[0]))

    def simulate(self, eta: np.ndarray) -> Observed:
        y = super().simulate(eta)["y"]
        seen = y.clip(*np.quantile(y, [self.rng.uniform(0.1, 0.5), self.rng.uniform(0.9, 1)]))
        return {"y": seen, "censored": np.sign(y - seen)}

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        X, side, y = sm.add_constant(X), observed["censored"], observed["y"] - offset
        first = sm.OLS(y, X).fit()
        unit, width = np.sqrt(first.scale), X.shape[1]

        def log_likelihood(x: np.ndarray) -> float:
            law, away = self.law(0, x[width:]), first.resid / unit - X @ x[:width]
            return law.logpdf(away[side == 0]).sum() + law.logsf((side * away)[side != 0]).sum()

        best, covariance = _maximised(log_likelihood, np.zeros(width + 2))
        return self._estimate(first.params + unit * best[:width], unit**2 * covariance)


class CensoredT(Tobit):
    family, information = "student_t", 0.35

    def noise(self, size: int) -> np.ndarray:
        return self.rng.standard_t(4, size)

    def law(self, centre: np.ndarray, rest: np.ndarray) -> Any:
        return stats.t(4 * np.exp(rest[1]), centre, np.exp(rest[0]))


class Weibull(Outcome):
    family, unit = "weibull", 0.6

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.level, self.shape = rng.uniform(-3, 9), 10 ** rng.uniform(-0.2, 0.5)

    def simulate(self, eta: np.ndarray) -> Observed:
        lives = np.exp(eta[:, 0]) * self.rng.weibull(self.shape, len(eta))
        ends = np.quantile(lives, 0.9) * self.rng.uniform(0.1, 2, len(eta))
        return {"y": np.minimum(lives, ends), "event": lives < ends}

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta[:, 0]) * special.gamma(1 + 1 / self.shape)

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        return 0.4 * (self.shape * np.log(prediction / truth)) ** 2  # since many are censored

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        X, logs, event = sm.add_constant(X), np.log(observed["y"]) - offset, observed["event"]

        def log_likelihood(x: np.ndarray) -> float:
            law = stats.gumbel_l(X @ x[:-1], np.exp(x[-1]))
            return np.where(event, law.logpdf(logs), law.logsf(logs)).sum()

        best, covariance = _maximised(log_likelihood, np.append(sm.OLS(logs, X).fit().params, 0))
        return self._estimate(best[:-1], covariance)


class ZeroInflated(Poisson):
    family, num_predictors, dispersion = "zero_inflated_poisson", 2, 0.0

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.level = np.array([rng.uniform(np.log(3), np.log(30)), rng.uniform(-1.5, 0.5)])

    def simulate(self, eta: np.ndarray) -> Observed:
        size = 1 / max(self.dispersion, 1e-9)
        counts = self.rng.poisson(np.exp(eta[:, 0]) * self.rng.gamma(size, 1 / size, len(eta)))
        return {"y": counts * (self.rng.logistic(size=len(eta)) > eta[:, 1])}

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta[:, 0]) * special.expit(-eta[:, 1])

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        return 0.4 * np.log(prediction / truth) ** 2  # the zeros give y a relative variance over 1

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        y, X = observed["y"], sm.add_constant(X)
        kind = sm.ZeroInflatedNegativeBinomialP if self.dispersion else sm.ZeroInflatedPoisson
        counts = sm.OLS(np.log(y[y > 0]), X[y > 0]).fit().params
        start, width = np.r_[0 * counts, counts, [0.3] * bool(self.dispersion)], len(counts)
        best, covariance = _maximised(kind(y, X, X).loglike, start)
        places = np.arange(2 * width).reshape(2, -1)[::-1]
        return Estimate(
            best[places[:, 1:]],
            np.array([covariance[np.ix_(x[1:], x[1:])] for x in places]),
            lambda X, offset: self.mean(sm.add_constant(X) @ best[places].T),
        )


class ZeroInflatedNegativeBinomial(ZeroInflated):
    family, dispersion = "zero_inflated_negative_binomial", 0.3


class Mixed(Gaussian):
    """Each group has its own line in the years since 2000. New rows are of new groups."""

    terms, information = " + (visit | group)", 0.5

    def more_columns(self, size: int, total: int) -> Columns:
        rows = np.arange(total)
        self.group, self.visit = rows % _NUM_GROUPS, 2000.0 + rows // _NUM_GROUPS % 5
        return {"group": self.group + _NUM_GROUPS * (rows >= size), "visit": self.visit}

    def simulate(self, eta: np.ndarray) -> Observed:
        effects = self.rng.normal(size=(_NUM_GROUPS, 2)) @ [[1, 0.2], [0, 0.3]]
        effects = self.scale * 10 ** self.rng.uniform(-1, 0.7) * (effects - effects.mean(axis=0))
        level, slope = effects[self.group[: len(eta)]].T
        return super().simulate(eta + (level + slope * (self.visit[: len(eta)] - 2002))[:, None])

    def refit(self, y: np.ndarray, X: np.ndarray) -> Any:
        lines = sm.add_constant(self.visit[: len(y)] - 2002)
        return sm.MixedLM(y, X, self.group[: len(y)], lines).fit(method="powell")


class Smooth(Gaussian):
    """A wave with a jump, which the reference is told. New rows lie where it is 0."""

    terms, information = " + s(depth)", 0.5

    def more_columns(self, size: int, total: int) -> Columns:
        self.depth = self.rng.uniform(0, 30, size)
        height = self.scale * 10 ** self.rng.uniform(-1, 0.7)
        self.curve = height * (np.sin(self.depth * np.pi / 10) + (self.depth > 22))
        return {"depth": np.append(self.depth, np.full(total - size, 10))}

    def simulate(self, eta: np.ndarray) -> Observed:
        return super().simulate(eta + self.curve[:, None])

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        return super().maximise(X, offset + self.curve, observed)


class Imputed(Gaussian):
    """Some rows lack a value, wholly at random. The reference has only the others."""

    information = 0.7

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.options["missing"] = "impute"

    def more_columns(self, size: int, total: int) -> Columns:
        self.is_gappy = self.rng.random(size) < 0.3
        return {}

    def spoilt(self, table: Columns, plain: list[str]) -> Columns:
        chosen = self.rng.integers(max(len(plain), 1), size=len(self.is_gappy))
        gaps = {name: self.is_gappy & (chosen == i) for i, name in enumerate(plain)}
        return table | {name: np.where(x, None, table[name]) for name, x in gaps.items()}

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        rows = ~self.is_gappy
        return super().maximise(X[rows], offset[rows], {"y": observed["y"][rows]})


EXTRAS = (
    Tobit,
    CensoredT,
    Weibull,
    ZeroInflated,
    ZeroInflatedNegativeBinomial,
    Mixed,
    Smooth,
    Imputed,
)
