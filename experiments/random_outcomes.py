"""For each family: ordinary outcomes drawn at random, and statsmodels' fit to them."""

import contextlib
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel

# y, and whatever else `fit` takes with a value for each row.
Observed = dict[str, np.ndarray]


class Estimate(NamedTuple):
    """Maximum likelihood. The first axis is for a multinomial's classes after its first."""

    beta: np.ndarray
    covariance: np.ndarray
    predict: Callable[[np.ndarray, np.ndarray], np.ndarray]  # from X and the offset


class Outcome:
    """A family with its parameters. η has a row for each observation and a column for each β."""

    family: str
    num_predictors, is_continuous = 1, False
    unit, level = 1.0, 0.0  # η is the level, plus the unit times a signal whose sd is about 1
    terms = ""  # more of the formula
    # An outcome with `more_columns(size, total)` adds those to the table, and has no weights.

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.options = rng, dict[str, Any]()

    def simulate(self, eta: np.ndarray) -> Observed:
        raise NotImplementedError

    def spoilt(self, table: dict[str, np.ndarray], plain: list[str]) -> dict[str, np.ndarray]:
        """The fitted rows as the user has them. The `plain` columns are each in one term."""
        return table

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """What `predict` estimates."""
        raise NotImplementedError

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """For each row, twice the log score that the prediction is expected to lose."""
        raise NotImplementedError

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        raise NotImplementedError

    def _estimate(self, params: np.ndarray, covariance: np.ndarray) -> Estimate:
        """The intercept is first."""

        def predict(X: np.ndarray, offset: np.ndarray) -> np.ndarray:
            return self.mean((params[0] + X @ params[1:] + offset)[:, None])

        return Estimate(
            params[None, 1:], covariance[None, 1 : len(params), 1 : len(params)], predict
        )


class Gaussian(Outcome):
    family, is_continuous = "gaussian", True
    information = 1.0  # about η, in a row whose noise has a scale of 1

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.unit = 10 ** rng.uniform(-2, 4)
        self.level = self.unit * rng.choice([0, 10, 100])
        self.scale = self.unit * 10 ** rng.uniform(-1.3, 0.5)

    def noise(self, size: int) -> np.ndarray:
        return self.rng.normal(size=size)

    def simulate(self, eta: np.ndarray) -> Observed:
        return {"y": eta[:, 0] + self.scale * self.noise(len(eta))}

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta[:, 0]

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        return self.information * ((prediction - truth) / self.scale) ** 2

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        # The iterative fits have absolute tolerances, so they get standardised residuals.
        X = sm.add_constant(X)
        start = sm.OLS(observed["y"] - offset, X).fit()
        rest = self.refit(start.resid / np.sqrt(start.scale), X)
        params = start.params + np.sqrt(start.scale) * rest.params[: X.shape[1]]
        return self._estimate(params, start.scale * rest.cov_params())

    def refit(self, y: np.ndarray, X: np.ndarray) -> Any:
        return sm.OLS(y, X).fit()


class StudentT(Gaussian):
    family = "student_t"

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.df = rng.uniform(2.5, 6)
        self.information = (self.df + 1) / (self.df + 3)

    def noise(self, size: int) -> np.ndarray:
        return self.rng.standard_t(self.df, size)

    def refit(self, y: np.ndarray, X: np.ndarray) -> Any:
        with contextlib.redirect_stdout(io.StringIO()):
            start = np.r_[np.zeros(X.shape[1]), 4, 0.7]
            return TLinearModel(y, X).fit(start, method="bfgs", maxiter=500, disp=False)


class Quantile(Gaussian):
    family = "quantile"

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.options["quantile"] = q = float(rng.choice([0.25, 0.5, 0.9]))
        self.information = stats.norm.pdf(stats.norm.ppf(q)) ** 2 / (q * (1 - q))

    def noise(self, size: int) -> np.ndarray:
        return self.rng.normal(size=size) - stats.norm.ppf(self.options["quantile"])

    def refit(self, y: np.ndarray, X: np.ndarray) -> Any:
        return sm.QuantReg(y, X).fit(self.options["quantile"], vcov="iid")


class Logistic(Outcome):
    family, link, trials = "logistic", sm.families.links.Logit(), 1

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.level = self.link(0.5 * 10 ** rng.uniform(-1, 0))

    def simulate(self, eta: np.ndarray) -> Observed:
        return {"y": self.rng.binomial(1, self.mean(eta))}

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.link.inverse(eta[:, 0])

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        return self.trials * _of_classes(*(np.c_[x, 1 - x] for x in (truth, prediction)))

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        y = np.c_[observed["y"], observed.get("trials", 1) - observed["y"]]
        fit = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(self.link), offset=offset).fit()
        return self._estimate(fit.params, fit.cov_params())


class Probit(Logistic):
    family, link, unit = "probit", sm.families.links.Probit(), 0.6


class Binomial(Logistic):
    trials = 10  # on average

    def simulate(self, eta: np.ndarray) -> Observed:
        trials = self.rng.integers(1, 2 * self.trials, len(eta))
        return {"y": self.rng.binomial(trials, self.mean(eta)), "trials": trials}


class Poisson(Outcome):
    family, unit = "poisson", 0.7

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.level = rng.uniform(np.log(0.1), np.log(100))

    def simulate(self, eta: np.ndarray) -> Observed:
        return {"y": self.rng.poisson(self.mean(eta))}

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta[:, 0])

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        return 2 * special.kl_div(truth, prediction)

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        fit = sm.GLM(observed["y"], sm.add_constant(X), sm.families.Poisson(), offset=offset).fit()
        return self._estimate(fit.params, fit.cov_params())


class NegativeBinomial(Poisson):
    family = "negative_binomial"

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.level, self.size = rng.uniform(np.log(0.5), np.log(100)), 10 ** rng.uniform(-0.3, 0.7)

    def simulate(self, eta: np.ndarray) -> Observed:
        return {
            "y": self.rng.negative_binomial(self.size, self.size / (self.size + self.mean(eta)))
        }

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        of_totals = special.rel_entr(truth + self.size, prediction + self.size)
        return 2 * (special.rel_entr(truth, prediction) - of_totals)

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        y, X = observed["y"], sm.add_constant(X)
        start = np.r_[sm.GLM(y, X, sm.families.Poisson(), offset=offset).fit().params, 1]
        first = sm.NegativeBinomial(y, X, offset=offset).fit(start, maxiter=500, disp=False)
        # Given the dispersion, this fit also has errors where a level's counts are all 0.
        fit = sm.GLM(
            y, X, sm.families.NegativeBinomial(alpha=first.params[-1]), offset=offset
        ).fit()
        return self._estimate(fit.params, fit.cov_params())


class _Classes(Outcome):
    def simulate(self, eta: np.ndarray) -> Observed:
        return {"y": self.rng.multinomial(1, self.mean(eta)).argmax(axis=1)}

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        return _of_classes(truth, prediction)


class Ordinal(_Classes):
    family = "ordinal"

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        shares = np.cumsum(5 ** rng.random(5))
        self.cuts = special.logit(np.r_[0, shares / shares[-1]])

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.diff(special.expit(self.cuts - eta))

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        model, width = OrderedModel(observed["y"], X, offset, distr="logit"), X.shape[1]
        fit = model.fit(method="bfgs", maxiter=500, disp=False)
        return Estimate(
            fit.params[None, :width],
            fit.cov_params()[None, :width, :width],
            lambda X, offset: model.predict(fit.params, X, offset),
        )


class Multinomial(_Classes):
    family, num_predictors = "multinomial", 2

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.level = rng.uniform(-1.5, 1, 2)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.softmax(np.c_[np.zeros(len(eta)), eta], axis=1)

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        fit = sm.MNLogit(observed["y"], sm.add_constant(X)).fit(maxiter=_STEPS, disp=False)
        covariance = fit.cov_params().reshape(2 * fit.params.T.shape)
        return Estimate(
            fit.params.T[:, 1:],
            np.einsum("kikj->kij", covariance)[:, 1:, 1:],
            lambda X, offset: fit.predict(sm.add_constant(X)),
        )


class Cox(Outcome):
    """Follow-up ends at a time that is uniform on (0, 1)."""

    family, unit = "cox", 0.7

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.level = rng.uniform(np.log(0.3), np.log(5))

    def simulate(self, eta: np.ndarray) -> Observed:
        lives, ends = self.rng.exponential(1 / self.mean(eta)), self.rng.random(len(eta))
        return {"y": np.minimum(lives, ends), "event": lives < ends}

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta[:, 0])

    def deviance(self, truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """With the true baseline's shape, at the level that suits the prediction best."""
        events = 1 + np.expm1(-truth) / truth
        expected = events * prediction / truth
        return 2 * special.kl_div(events, expected * events.sum() / expected.sum())

    def maximise(self, X: np.ndarray, offset: np.ndarray, observed: Observed) -> Estimate:
        model = sm.PHReg(observed["y"], X, observed["event"], offset=offset, ties="efron")
        fit = model.fit(method="bfgs", maxiter=500, disp=False)
        return self._estimate(np.r_[0, fit.params], np.pad(fit.cov_params(), (1, 0)))


def _of_classes(truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    return 2 * special.rel_entr(truth, prediction).sum(axis=1)


_STEPS = 15  # of Newton's method: many more would make a separated fit's Hessian singular
OUTCOMES = (
    Gaussian,
    Logistic,
    Poisson,
    Cox,
    Quantile,
    Ordinal,
    StudentT,
    Probit,
    NegativeBinomial,
    Multinomial,
    Binomial,
)
