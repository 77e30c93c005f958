"""Student's t likelihood, as a gamma mixture of normals."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core import positive
from jbridge._src.core.distributions import Gamma, InverseGamma, inverse_gamma_log_density
from jbridge._src.core.family import Family, Values
from jbridge._src.core.inputs import Inputs, require_number
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.parametric import with_defaults
from jbridge._src.families import ties
from jbridge._src.families.rough_fit import RoughFit
from jbridge._src.random import bits, metropolis
from jbridge._src.random.gamma import gamma
from jbridge._src.xla.namespaces import median, namespace
from jbridge._src.xla.special import log1p, log_rising

_DF = Gamma(2.0, 0.1)  # Juárez and Steel (2010)
_SCALE_SHAPE, _SCALE_SHARE = 0.1, 0.01
_ROUNDING_SD = 12**-0.5  # in steps
_NOISELESS = 0.8  # the share of rows that X fits exactly, from which the rest are outliers


class StudentT(Family):
    """(y − eta) / scale has Student's t distribution, so a gross outlier has almost no pull.

    `fit` scales y by its median and its median absolute deviation. `predict` gives the centre.

    Args:
        df: A number, a `Gamma` prior or a log density function. By default `Gamma(2, 0.1)`.
        scale: A number, or a proper `InverseGamma`: under Jeffreys' prior, ties in y can make the
            posterior improper. By default `InverseGamma(0.1, 0.01)`, in `fit` times y's spread.
            If y has ties, `fit` raises the second number, so that the scale cannot shrink to fit
            them alone. It refuses if they are half of the rows.
    """

    name, is_robust = "student_t", True

    df: Any = None
    scale: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(Gamma(6.0, 1.5), InverseGamma(4.0, 3.0))

    def checked(self, inputs: Inputs) -> Self:
        whole = with_defaults(self, self.default_priors(1.0, False))
        if isinstance(scale := whole.scale, InverseGamma):
            scale = InverseGamma(
                *(inputs.positive(f"scale.{x}", y) for x, y in vars(scale).items())
            )
        else:
            require_number("scale", scale, "a number or a jbridge.InverseGamma")
            scale = inputs.positive("scale", scale)
        return self.replace(df=positive.checked(inputs, "df", whole.df), scale=scale)

    def default_priors(self, y_sd: float, may_fit_exactly: bool) -> dict[str, Any]:
        return {"df": _DF, "scale": InverseGamma(_SCALE_SHAPE, _SCALE_SHARE * y_sd)}

    def tailored_priors(self, rough: Callable[[], RoughFit]) -> dict[str, Any]:
        """Each tied row multiplies the likelihood by 1/scale, which exp(−floor/scale) bounds."""
        if self.scale is not None:
            return {}
        fit = rough()
        is_tied, step = ties.commonest(fit), ties.grid_step(fit.y)
        where = f"y tied at {fit.y[is_tied.argmax()]:g}"
        is_exact, count = fit.exact_rows(), fit.weights.sum()
        if fit.weights @ is_tied < fit.weights @ is_exact < _NOISELESS * count:
            is_tied, where = is_exact, "y tied with one linear function of X"
        share = fit.weights @ is_tied / count
        if not (share or step):
            return {}
        # With a fixed df, the scale vanishes only if the tied rows outnumber the rest df to 1.
        if isinstance(self.df, numbers.Real) and share < float(self.df) * (1 - share) / 2:
            return {}
        residual = fit.residuals(0.5)
        # If the rest are a step or two away, the ties come from rounding.
        if 0.5 <= share < 1 and median(abs(residual[~is_tied]), fit.weights[~is_tied]) > 2 * step:
            raise ValueError(
                f"{share:.0%} of the rows have {where}, so Student's t would fit those ties alone, "
                "with no noise, and take the rest for outliers. Model whether a row is tied by "
                'family="logistic" and the other rows apart, or use family="gaussian" for the '
                "mean, or fix scale=."
            )
        floor = max(
            _ROUNDING_SD * step * fit.weights[abs(residual) < step / 2].sum(),
            ties.breadth(fit, residual, is_tied) * share * count,
        )
        if floor <= _SCALE_SHARE * fit.spread:
            return {}
        return {"scale": InverseGamma(_SCALE_SHAPE, float(floor))}

    def rescaled(self, unit: float) -> Self:
        if isinstance(self.scale, InverseGamma):
            return self.replace(scale=InverseGamma(self.scale.shape, self.scale.scale / unit))
        return self.replace(scale=self.scale / unit)

    def parameters(self) -> tuple[Parameter, ...]:
        kind = "sampled" if isinstance(self.scale, InverseGamma | None) else "fixed"
        return Parameter("scale", (), "positive", units=1, kind=kind), positive.declare(
            "df", self.df
        )

    def values(self, position: Position) -> dict[str, Array]:
        return {x: position[x] if x in self.sampled else getattr(self, x) for x in ("scale", "df")}

    def log_prior(self, position: Position) -> Array | float:
        total = positive.log_prior(self.df, position["df"]) if "df" in self.sampled else 0.0
        if "scale" in self.sampled:
            total += inverse_gamma_log_density(self.scale, position["scale"])
        return total

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        df_key, scale_key = bits.split(key)
        position = positive.draw(df_key, "df", self.df)
        if "scale" in self.sampled:
            position["scale"] = self.scale.scale / gamma(scale_key, jnp.asarray(self.scale.shape))
        return position

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        factors = jnp.exp(2 * bits.uniform(key, (3,), predictor.dtype) - 1)
        residual = likelihood.y - likelihood.offset - predictor
        position = {
            "scale": factors[2] * _spread(residual, likelihood.weights),
            "df": 4 * factors[1],
        }
        if callable(self.df):  # which may have no mass there
            position["df"] = metropolis.best_on_grid(self.df, position["df"])
        return {name: position[name] for name in self.sampled}

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        df, scale = values["df"], values["scale"]
        height = log_rising(df / 2, 0.5) - namespace(df, scale)[0].log(math.pi * df * scale**2) / 2
        return height + self.log_kernel(eta, y, values)

    def log_kernel(self, eta: Any, y: Any, values: Values) -> Any:
        return -(values["df"] + 1) / 2 * log1p(((y - eta) / values["scale"]) ** 2 / values["df"])

    def augment(
        self, key: Array, eta: Array, y: Array, weights: Array, values: Values
    ) -> tuple[Array, Array]:
        df, is_used = values["df"], weights > 0
        mixing = gamma(key, jnp.where(is_used, weights, 1) * (df + 1) / 2)
        return jnp.where(is_used, 2 * mixing / (df * values["scale"] ** 2 + (y - eta) ** 2), 0), y

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        """It ignores outliers too, or a chain could settle on the mode that fits one."""
        away = y - offset - _median(y - offset, weights > 0)
        return weights / (_spread(away, weights) ** 2 + away**2 / 4), y

    def noise_variance(self, values: Values) -> Any:
        return values["scale"] ** 2  # nominal, since the true one may be infinite

    def mean(self, eta: Any, values: Values) -> Any:
        return eta

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        return eta + values["scale"] * rng.standard_t(values["df"], eta.shape)

    def tail(self, residual: np.ndarray, values: Values) -> np.ndarray:
        return namespace()[1].stdtr(values["df"], -residual / values["scale"])

    def inverse_tail(self, prob: float, values: Values) -> np.ndarray:
        return -namespace()[1].stdtrit(values["df"], prob) * values["scale"]


def _median(values: Array, is_used: Array) -> Array:
    return jnp.nanmedian(jnp.where(is_used, values, jnp.nan))


def _spread(residual: Array, weights: Array) -> Array:
    return jnp.nan_to_num(1.5 * _median(abs(residual), (weights > 0) & (residual != 0)), nan=1)
