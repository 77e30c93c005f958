"""What the families of a yes or a no share."""

from collections.abc import Collection
from typing import Any, Self

import numpy as np

from jbridge._src.core.family import Family, RowKeyword, Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.errors.messages import listed
from jbridge._src.xla.namespaces import namespace


class BinomialFamily(Family):
    row_keywords = {  # noqa: RUF012
        "trials": RowKeyword(1, lambda m: (m >= 0) & (m % 1 == 0), "whole and non-negative")
    }
    default_slab = 2.5

    def log_ways(self, y: Any, values: Values) -> Any:
        (xp, special), trials = namespace(y, values["trials"]), values["trials"]
        return -xp.log1p(trials) - special.betaln(y + 1, trials - y + 1)

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        return rng.binomial(np.asarray(values["trials"], np.int64), self.mean(eta, values))

    def sides(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return y > 0, y < values["trials"]

    def allows(self, y: Any, values: Values) -> tuple[Any, str]:
        allowed = "0 or 1 (or, with trials, a whole number of successes up to trials)"
        return (y >= 0) & (y <= values["trials"]) & (y % 1 == 0), allowed

    def takes_labels(self, given: Collection[str]) -> bool:
        return "trials" not in given

    def for_classes(self, classes: tuple[Any, ...]) -> Self:
        if len(classes) == 1:
            raise ValueError(
                f"y has only one class, {classes[0]!r}. {self.name.title()} regression needs two."
            )
        if len(classes) > 2:
            raise ValueError(
                f"y must be binary for {self.name} regression, but has {len(classes):,} classes: "
                f"{listed(classes)}. For proportions or counts, pass the number of successes with "
                'trials=. For more classes, use family="multinomial" or "ordinal".'
            )
        return self

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        if has_flat_intercept:
            inputs.require(
                ((weights * y).sum() > 0) & ((weights * (values["trials"] - y)).sum() > 0),
                "y has only one class, so a flat intercept has an improper posterior. Check y, "
                "or pass intercept_prior=jbridge.Normal(loc, scale).",
            )
