"""What a family may have besides its protocol, and what is assumed if it does not."""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.capabilities.hooks import hook
from jbridge._src.core.family import Family, Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.part import lacks

# Units


@hook
def ratio_of(family: Family) -> str | None:
    """What e^β multiplies: the "odds", a "rate" or a "hazard"."""
    return None


@hook
def eta_units(family: Family) -> str | None:
    """What a coefficient is measured in, for the axis of a plot."""
    if ratio := ratio_of(family):
        return f"log {ratio}"
    return "units of y" if family.gives("rescaled") else None


# Symmetric noise


@hook
def tail(family: Family, residual: np.ndarray, values: Values) -> np.ndarray:
    """The chance that the noise exceeds `residual`."""
    raise lacks(family, "tail")


@hook
def inverse_tail(family: Family, prob: float, values: Values) -> np.ndarray:
    """For a probability below ½."""
    raise lacks(family, "inverse_tail")


# Labels


@hook
def takes_labels(family: Family, given: Collection[str]) -> bool:
    """Whether `fit` codes y's labels as 0, 1, ..., when given these `row_keywords`."""
    return False


@hook
def for_classes(family: Family, classes: tuple[Any, ...]) -> Family:
    """The family for those labels, in order. It may refuse them."""
    return family


@hook
def for_response(family: Family, y: Any, weights: Any) -> Family:
    """With any setting that a model takes from y."""
    return family


@hook
def class_kind(family: Family) -> str | None:
    """If `mean` is each class's probability: "ordered", or "unordered" for a softmax of eta."""
    return None


# Rows that are compared


@hook
def compares_rows(family: Family) -> bool:
    """Whether a row's term depends on the others, so that any common level cancels."""
    return False


@hook
def times(family: Family) -> tuple[str, ...]:
    """Those of "y" and the row keywords that are made equal if they differ only by rounding."""
    return ()


@hook
def statistics(family: Family, y: Array, weights: Array, values: Values) -> dict[str, Any]:
    """Work on the rows that a model does once, and then adds to `values`."""
    return {}


@hook
def separated(
    family: Family, key: Array, eta: Array, y: Array, weights: Array, values: Values
) -> Callable[[Array], Array]:
    """Draw latents given which each row's weighted term depends on its own eta alone."""
    raise lacks(family, "separated")


# Speed


@hook
def log_kernel(family: Family, eta: Array, y: Array, values: Values) -> Array:
    """`log_likelihood`, less any costly term that is free of `eta`."""
    return family.log_likelihood(eta, y, values)


@hook
def curvature(family: Family, eta: Array, slope: Array, weights: Array, values: Values) -> Array:
    """A diagonal that stands in for minus the Hessian in `eta`, in place of derivatives."""
    raise lacks(family, "curvature")


@hook
def pilot(
    family: Family, y: Array, weights: Array, offset: Array, values: Values
) -> tuple[Array, Array]:
    """Like `augment`, but a rough stand-in that credits X with nothing."""
    if family.predictors:
        return weights[:, None], jnp.zeros((), y.dtype)
    return weights, y if family.gives("rescaled") else jnp.zeros_like(y)


@hook
def augment_cost(family: Family, weights: Array, values: Values) -> Array | int:
    """How many times as long `augment` takes as it does for plain rows."""
    return 1


# The size of the noise


@hook
def noise_variance(family: Family, values: Values) -> Any:
    """On the scale of eta, for `R2` to compare the signal with. It may be a nominal one."""
    return 1.0


@hook
def information(family: Family, mean: np.ndarray, values: Values) -> Any:
    """How much a change in each row's predictor matters, up to a common factor."""
    return 1


@hook
def score_variance(family: Family, values: Values) -> float:
    """For a working likelihood, the true variance of a row's score."""
    raise lacks(family, "score_variance")


# Outliers


@hook
def is_robust(family: Family) -> bool:
    """Whether `fit` scales y by its median and the deviations from it."""
    return False


@hook
def tailored_priors(family: Family, rough: Callable[[], Any]) -> dict[str, Any]:
    """Like `default_priors`, and ahead of them, where they depend on a `RoughFit`'s residuals."""
    return {}


# Checks


@hook
def check_data(
    family: Family, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
) -> None:
    """Refuse data that are possible row by row, but cannot be fitted."""


@hook
def sides(family: Family, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """If X can separate the rows: those that resist a fall in eta, and those that a rise."""
    raise lacks(family, "sides")


@hook
def separable(family: Family) -> str:
    """What an error then says that X separates."""
    return "classes"


@hook
def flat_widths(family: Family) -> tuple[float, ...]:
    """For each of several predictors, the sd of a normal that replaces its flat priors."""
    return (math.inf,) * len(family.predictors)


@hook
def uncensored(family: Family, weights: Any, values: Values) -> tuple[Family, Any]:
    """If some y are only limits, the family and the weights of the rest, which bound the noise."""
    return family, weights


@hook
def caution(
    family: Family, eta: np.ndarray, y: np.ndarray, weights: np.ndarray, rows: Any
) -> str | None:
    """A warning, if the data at the posterior's mean `eta` plainly do not suit the family."""
    return None


# What follows from those


def predictor_shape(family: Family) -> tuple[int, ...]:
    """The last axes of `beta`, of the intercept and of `eta`."""
    return (len(family.predictors),) if family.predictors else ()


def is_softmax(family: Family) -> bool:
    """Whether its predictors are classes, so that only their differences matter."""
    return class_kind(family) == "unordered"


def has_own_intercept(family: Family) -> bool:
    return compares_rows(family) or any(each.shift for each in family.parameters())
