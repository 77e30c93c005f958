"""What the families of several classes share. In a model, y holds their numbers from 0."""

from collections.abc import Collection
from typing import Any, Self

import numpy as np

from jbridge._src.core.family import Family, Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.errors import checks
from jbridge._src.errors.messages import listed
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.pytree import static

_MAX_CLASSES = 100


class ClassFamily(Family):
    default_slab = 2.5

    num_classes: Any = static(default=None)

    def takes_labels(self, given: Collection[str]) -> bool:
        return True

    def for_classes(self, classes: tuple[Any, ...]) -> Self:
        if len(classes) == 1:
            raise ValueError(f"y has only one class, {classes[0]!r}, so there is nothing to tell.")
        if len(classes) > _MAX_CLASSES:
            raise ValueError(
                f"y has {len(classes):,} classes ({listed(classes)}), and the limit is "
                f'{_MAX_CLASSES}. If they are measurements, use a family such as "gaussian".'
            )
        if self.num_classes not in (None, len(classes)):
            raise ValueError(f"num_classes is {self.num_classes}, but y has {listed(classes)}.")
        return self.replace(num_classes=len(classes))

    def for_response(self, y: Any, weights: Any) -> Self:
        if self.num_classes is not None:
            return self.replace(
                num_classes=checks.require_count("num_classes", self.num_classes, 2)
            )
        if checks.is_traced(y, weights):
            raise ValueError(f'With a traced y, family="{self.name}" needs num_classes=.')
        largest = int(y[weights > 0].max().clip(0, _MAX_CLASSES))
        return self.replace(num_classes=max(largest + 1, 2))

    def allows(self, y: Any, values: Values) -> tuple[Any, str]:
        is_class = (y >= 0) & (y < self.num_classes) & (y % 1 == 0)
        return is_class, f"a class's number, from 0 to {self.num_classes - 1}"

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        below = np.cumsum(self.mean(eta, values), axis=-1)[..., :-1]
        return (rng.random(below.shape[:-1])[..., None] > below).sum(axis=-1)

    def indicators(self, y: Any) -> Any:
        xp = namespace(y)[0]
        return y[..., None] == xp.broadcast_to(
            xp.arange(self.num_classes), (*y.shape, self.num_classes)
        )

    def require_rows(self, inputs: Inputs, y: Any, weights: Any, classes: Any, remedy: str) -> None:
        for code in classes:
            inputs.require(
                (weights * (y == code)).sum() > 0,
                f"y has no row of class {code}, so a flat prior gives an improper posterior. "
                f"Renumber the classes, or pass {remedy}=jbridge.Normal(loc, scale).",
            )
