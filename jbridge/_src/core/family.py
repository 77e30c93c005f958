"""The protocol of a family."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parametric import Parametric, converted
from jbridge._src.core.part import lacks
from jbridge._src.errors import checks

Values = Mapping[str, Any]


class RowKeyword(NamedTuple):
    """An input with a value for each row, where a default is not all that there is to say.

    Attributes:
        default: Its value where none is given.
        holds: Whether each value is allowed.
        allowed: The words that end "It must be ...".
        is_optional: Whether `values` lacks it unless it was given.
        is_label: Whether `fit` takes any labels for it, and numbers them.
        is_outcome: Whether it is part of the outcome, and so no predictor, nor needed to predict.
        is_event: Whether it is that and also 1 or 0, which `fit` takes as yes or no.
    """

    default: float
    holds: Callable[[Any], Any] = checks.is_finite
    allowed: str = "finite"
    is_optional: bool = False
    is_label: bool = False
    is_event: bool = False
    is_outcome: bool = False


EVENT = RowKeyword(
    1, lambda x: (x == 0) | (x == 1), "1 for an event, or 0 if censored", is_event=True
)


class Family(Parametric):
    """The law of a row's y given its predictor `eta`, which includes any offset.

    Subclass it and write `log_likelihood`. The other methods are used if they are given, and what
    needs one that is not says so. Each is elementwise over rows. `values` holds the family's
    parameters and its `row_keywords`. docs/extending.md has an example.

    Attributes:
        name: What summaries call it. By default, from the class's name.
        row_keywords: Inputs with a value for each row, such as `trials`, and their defaults.
        default_slab: In `fit`, the width of the default slab and of the prior on unshrunk columns.
            Set it if the likelihood can rise for ever, as it does when classes are separable.
    """

    _required = ("log_likelihood",)
    row_keywords: ClassVar[Mapping[str, Any]] = {}
    default_slab: ClassVar[float] = math.inf

    @property
    def predictors(self) -> tuple[str, ...]:
        """Their names, if it has several. Then `eta`, `beta` and the intercept gain a last axis."""
        return ()

    def checked(self, inputs: Inputs) -> Self:
        """As a model holds it: checked, with its numbers in the model's dtype."""
        return converted(self, inputs)

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        """For each row, unweighted."""
        raise lacks(self, "log_likelihood")

    def augment(
        self, key: Array, eta: Array, y: Array, weights: Array, values: Values
    ) -> tuple[Array, Array]:
        """Draw latents given which the likelihood, to the power `weights`, is Gaussian in `eta`.

        Returns each row's precision and centre.
        """
        raise lacks(self, "augment")

    def mean(self, eta: Any, values: Values) -> Any:
        """What `predict` averages."""
        raise lacks(self, "mean", "prediction needs")

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        """A new y, in NumPy."""
        raise lacks(self, "simulate", "predictive draws need")

    def allows(self, y: Any, values: Values) -> tuple[Any, str]:
        """Whether each y is possible, and the words that end "y must be ..."."""
        return checks.is_finite(y), "finite"

    def rescaled(self, unit: float) -> Self:
        """The family for y / unit. Give it if eta is y's location: `fit` then standardises y."""
        return self

    def default_priors(self, y_sd: float, may_fit_exactly: bool) -> dict[str, Any]:
        """In `fit`, values for those of its fields that are None."""
        return {}

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        """Dispersed values of its sampled parameters. Without it they start near their middle."""
        raise lacks(self, "start")


def row_rules(family: Family) -> dict[str, RowKeyword]:
    def rule(name: str, default: Any) -> RowKeyword:
        if name == "event" and family.gives("log_survival"):
            return EVENT._replace(default=default)
        return RowKeyword(default)

    return {
        name: each if isinstance(each, RowKeyword) else rule(name, each)
        for name, each in family.row_keywords.items()
    }


def check_response(family: Family, inputs: Inputs, y: Any, weights: Any, values: Values) -> None:
    with np.errstate(invalid="ignore"):
        holds, allowed = family.allows(y, values)
    inputs.check("y", y, lambda _: holds | (weights == 0), allowed)
