"""The protocol of a family."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import checks
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.protocols.likelihood import Likelihood
from jbridge._src.protocols.parametric import Parametric

if TYPE_CHECKING:
    from jbridge._src.families.rough_fit import RoughFit

Values = Mapping[str, Any]


class RowKeyword(NamedTuple):
    default: float
    holds: Callable[[Any], Any] = checks.is_finite
    allowed: str = "finite"
    is_optional: bool = False  # whether `values` lacks it unless it was given
    is_label: bool = False  # whether `fit` takes any labels for it, and numbers them
    is_event: bool = (
        False  # whether it is part of the outcome, and 1 or 0, which `fit` takes as yes or no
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
        times: Those of "y" and the row keywords that it compares between rows. As data are read,
            any that differ only by rounding are made equal.
    """

    required = ("log_likelihood",)
    row_keywords: ClassVar[Mapping[str, Any]] = {}
    default_slab: ClassVar[float] = math.inf
    times: ClassVar[tuple[str, ...]] = ()
    is_linear: ClassVar[bool] = False  # whether `mean` is the predictor itself
    mean_is_per_unit: ClassVar[bool] = False  # whether `mean` needs no row keyword
    is_smooth: ClassVar[bool] = False  # whether to prefer a Hamiltonian move to its `augment`
    is_least_squares: ClassVar[bool] = False  # whether X's rows may be rotated, and so compressed
    is_robust: ClassVar[bool] = False  # whether `fit` scales y by its median and deviations from it
    is_partial: ClassVar[bool] = (
        False  # whether rows are compared, so that any common level cancels
    )
    class_kind: ClassVar[str | None] = None  # for several classes, "ordered" or "unordered"
    ratio_of: ClassVar[str | None] = None  # what e^β multiplies: the "odds", a "rate" or a "hazard"
    broadcasts: ClassVar[bool] = False  # whether it takes all draws of a vector parameter at once

    @property
    def eta_units(self) -> str | None:
        """What a coefficient is measured in, for the axis of a plot."""
        if self.ratio_of:
            return f"log {self.ratio_of}"
        return "units of y" if self.is_linear or self.gives("rescaled") else None

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        """For each row, unweighted."""
        raise self.lacks("log_likelihood")

    def augment(
        self, key: Array, eta: Array, y: Array, weights: Array, values: Values
    ) -> tuple[Array, Array]:
        """Draw latents given which the likelihood, to the power `weights`, is Gaussian in `eta`.

        Returns each row's precision and centre.
        """
        raise self.lacks("augment")

    def mean(self, eta: Any, values: Values) -> Any:
        """What `predict` averages."""
        raise self.lacks("mean", "prediction needs")

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        """A new y, in NumPy."""
        raise self.lacks("simulate", "predictive draws need")

    def tail(self, residual: np.ndarray, values: Values) -> np.ndarray:
        """For symmetric noise that models the data, the chance that it exceeds `residual`."""
        raise self.lacks("tail")

    def inverse_tail(self, prob: float, values: Values) -> np.ndarray:
        """For a probability below ½."""
        raise self.lacks("inverse_tail")

    def allows(self, y: Any, values: Values) -> tuple[Any, str]:
        """Whether each y is possible, and the words that end "y must be ..."."""
        return checks.is_finite(y), "finite"

    def takes_labels(self, given: Collection[str]) -> bool:
        """Whether `fit` codes y's labels as 0, 1, ..., when given these `row_keywords`."""
        return False

    def for_classes(self, classes: tuple[Any, ...]) -> Self:
        """The family for those labels, in order. It may refuse them."""
        return self

    def rescaled(self, unit: float) -> Self:
        """The family for y / unit. Give it if eta is y's location: `fit` then standardises y."""
        return self

    def default_priors(self, y_sd: float, may_fit_exactly: bool) -> dict[str, Any]:
        """In `fit`, values for those of its fields that are None."""
        return {}

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        """Dispersed values of its sampled parameters. Without it they start near their middle."""
        raise self.lacks("start")

    # The rest serve the built-in families, and may change.

    def tailored_priors(self, rough: Callable[[], "RoughFit"]) -> dict[str, Any]:
        """Like `default_priors`, and ahead of them, where they depend on the residuals."""
        return {}

    def log_kernel(self, eta: Array, y: Array, values: Values) -> Array:
        """`log_likelihood`, less any costly term that is free of `eta`."""
        return self.log_likelihood(eta, y, values)

    def augment_cost(self, weights: Array, values: Values) -> Array | int:
        """How many times as long `augment` takes as it does for plain rows."""
        return 1

    def pilot(self, y: Array, weights: Array, values: Values) -> tuple[Array, Array]:
        """Like `augment`, but a rough stand-in that credits X with nothing."""
        return weights, y if self.gives("rescaled") else jnp.zeros_like(y)

    def noise_variance(self, values: Values) -> Any:
        """On the scale of eta, for `R2` to compare the signal with. It may be a nominal one."""
        return 1.0

    def row_scale(self, weights: Any, values: Values) -> Any:
        """If it `is_least_squares`, what each row is multiplied by to make them all alike."""
        return None

    def caution(self, eta: np.ndarray, y: np.ndarray, weights: np.ndarray, rows: Any) -> str | None:
        """A warning, if the data at the posterior's mean `eta` plainly do not suit the family."""
        return None

    def for_response(self, y: Any, weights: Any) -> Self:
        """With any setting that a model takes from y."""
        return self

    def check_offset(self, inputs: Inputs, offset: Any) -> None:
        """Refuse one if it has no meaning."""

    @property
    def class_shape(self) -> tuple[int, ...]:
        """The last axes of `beta`, of the intercept and of `eta`, if each class has its own."""
        return ()

    def information(self, mean: np.ndarray, values: Values) -> Any:
        """How much a change in each row's predictor matters, up to a common factor."""
        return 1

    def score_variance(self, values: Values) -> float:
        """For a working likelihood, the true variance of a row's score."""
        raise self.lacks("score_variance")

    def sides(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """If X can separate the rows: those that resist a fall in eta, and those that a rise."""
        raise self.lacks("sides")

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        """Refuse data that are possible row by row, but cannot be fitted."""

    def is_improper_if_exact(self, excess: Any, repulsion: Any) -> checks.Flag:
        """Whether the posterior is improper when X fits y exactly.

        `excess` is the total weight less X's rank, and `repulsion` is the prior's.
        """
        return False

    def is_improper_with(self, spare_weight: Any) -> checks.Flag:
        """Whether it is improper with so little weight beyond one for each flat coefficient."""
        return False

    def exact_fit_message(self, reason: str) -> str:
        return f"{reason}, so the posterior is improper."

    def bind(self, *rows: Any, basis: Array | None) -> Likelihood:
        return Likelihood(self, *rows)

    def subject(self, name: str) -> str:
        """What the prior in a parameter's field is a prior on."""
        return name

    def per_row(self) -> dict[str, RowKeyword]:
        return {
            name: each if isinstance(each, RowKeyword) else RowKeyword(each)
            for name, each in self.row_keywords.items()
        }

    def check_response(self, inputs: Inputs, y: Any, weights: Any, values: Values) -> None:
        with np.errstate(invalid="ignore"):
            holds, allowed = self.allows(y, values)
        inputs.check("y", y, lambda _: holds | (weights == 0), allowed)

    @property
    def has_own_intercept(self) -> bool:
        return self.is_partial or any(each.shift for each in self.parameters())
