"""Ordinary predictors, drawn at random, as a formula with its table and as an array.

Each term has the columns that a user would write, such as year and year², and natural ones that
span the same space, such as a centred line and a centred curve. Effects are drawn for the natural
columns, so the predictor is of an ordinary size however large the user's coefficients are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Columns = dict[str, np.ndarray]

RANGES = {
    "year": (2000, 2020),
    "age": (40, 70),
    "height": (150, 195),
    "ph": (7.2, 7.6),
    "income": (10_000, 90_000),
    "dose": (0, 0.01),
}


class Term(NamedTuple):
    formula: str
    table: Columns
    columns: Columns  # under the names that `fit_formula` gives them
    natural: list[np.ndarray]
    indicators: tuple[str, ...] = ()  # the columns whose effects are for 1 against 0
    num_factors: int = 0


class Design(NamedTuple):
    formula: str
    table: Columns
    names: list[str]
    X: np.ndarray
    natural: np.ndarray
    is_indicator: np.ndarray

    def to_natural(self) -> np.ndarray:
        """The matrix that takes the coefficients of X to those of the natural columns."""
        natural, X = (x - x.mean(axis=0) for x in (self.natural, self.X))
        return np.linalg.lstsq(natural, X, rcond=None)[0]


class _Drawer:
    """Draws terms for several samples of `size` rows, one after another."""

    def __init__(self, rng: np.random.Generator, size: int, num_samples: int) -> None:
        self.rng, self.size, self.num_samples, self.count = rng, size, num_samples, 0
        self.total = size * num_samples

    def name(self, stem: str) -> str:
        self.count += 1
        return f"{stem}{self.count}"

    def measurement(self, *stems: str) -> tuple[str, np.ndarray, np.ndarray]:
        """Its name, its values, and those standardised."""
        stem = str(self.rng.choice(stems or list(RANGES)))
        x = self.rng.uniform(*RANGES[stem], self.total)
        x = x.round() if stem in ("year", "age") else x
        return self.name(stem), x, (x - x.mean()) / x.std()

    def codes(self, shares: np.ndarray) -> np.ndarray:
        """Every sample has exactly these shares, so that none lacks a level."""
        codes = np.searchsorted(np.cumsum(shares) / np.sum(shares) * self.size, range(self.size))
        return np.concatenate([self.rng.permutation(codes) for _ in range(self.num_samples)])

    def flag(self, stem: str, share: float) -> Term:
        name, x = self.name(stem), 1.0 * self.codes(np.array([1 - share, share]))
        return Term(name, {name: x}, {name: x}, [x], (name,))

    def line(self) -> Term:
        name, x, unit = self.measurement()
        return Term(name, {name: x}, {name: x}, [unit])

    def skewed(self) -> Term:
        name, x = self.name("cost"), 10 ** self.rng.uniform(1, 4, self.total)
        return Term(name, {name: x}, {name: x}, [(x - x.mean()) / x.std()])

    def binary(self) -> Term:
        return self.flag("treated", self.rng.uniform(0.1, 0.5))

    def rare(self) -> Term:
        return self.flag("rare", self.rng.integers(5, 21) / self.size)

    def pair(self) -> Term:
        """Two readings of one thing, whose level and whose change may each matter."""
        (before, x, unit), after = self.measurement(), self.name("later")
        change = self.rng.normal(size=self.total)
        table = {before: x, after: x + x.std() * 10 ** self.rng.uniform(-1.5, 0) * change}
        return Term(f"{before} + {after}", table, table, [unit, change])

    def square(self) -> Term:
        name, x, unit = self.measurement()
        columns = {name: x, f"I({name}**2)": x**2}
        return Term(" + ".join(columns), {name: x}, columns, [unit, unit**2 - 1])

    def cubic(self) -> Term:
        name, x, unit = self.measurement("age", "income", "dose")
        columns = {name: x, f"I({name}**2)": x**2, f"I({name}**3)": x**3}
        natural = [unit, unit**2 - 1, unit**3 - 1.8 * unit]
        return Term(" + ".join(columns), {name: x}, columns, natural)

    def product(self) -> Term:
        (a, x, one), (b, z, other) = self.measurement(), self.measurement()
        columns = {a: x, b: z, f"{a}:{b}": x * z}
        return Term(f"{a} * {b}", {a: x, b: z}, columns, [one, other, one * other])

    def trend(self) -> Term:
        """A line for each of two arms."""
        (a, x, unit), ((b, arm),) = self.measurement("year", "age"), self.binary().table.items()
        columns, natural = {a: x, b: arm, f"{a}:{b}": x * arm}, [unit, arm, unit * (2 * arm - 1)]
        return Term(f"{a} * {b}", {a: x, b: arm}, columns, natural)

    def factor(self, most_levels: int = 5) -> Term:
        """Its largest level has up to 30 times the rows of its least."""
        labels = np.array(list("abcde")[: self.rng.integers(3, most_levels + 1)])
        name, x = self.name("site"), labels[self.codes(30 ** self.rng.random(len(labels)))]
        columns = {f"{name}[{label}]": 1.0 * (x == label) for label in labels[1:]}
        return Term(name, {name: x}, columns, list(columns.values()), tuple(columns), 1)

    def slopes(self) -> Term:
        """A line for each level. One level is seen over only part of the range."""
        factor, (name, x, unit) = self.factor(3), self.measurement()
        labels = factor.table[factor.formula]
        part = np.where(labels == self.rng.choice(list("abc")), self.rng.uniform(0.2, 1), 1)
        x, unit = (each.min() + part * (each - each.min()) for each in (x, unit))
        slopes = {f"{name}:{factor.formula}[{each}]": x * (labels == each) for each in "abc"}
        return Term(
            f"{factor.formula} + {name}:{factor.formula}",
            factor.table | {name: x},
            factor.columns | slopes,
            factor.natural + [unit * (labels == each) for each in "abc"],
            num_factors=1,
        )


def draw(
    rng: np.random.Generator, size: int, num_samples: int, width: int, is_formula: bool
) -> Design:
    """`fit` gets exactly `width` coefficients, so that all these designs share a compilation."""
    drawer, terms = _Drawer(rng, size, num_samples), list[Term]()
    hard: list[Callable[[], Term]] = [drawer.square, drawer.cubic, drawer.product, drawer.trend]
    hard += [drawer.pair, drawer.rare, drawer.factor, drawer.slopes]
    plain = [drawer.line, drawer.line, drawer.skewed, drawer.binary, drawer.rare]
    kinds = [hard[i] for i in rng.choice(len(hard), rng.integers(1, 5))]
    for kind in kinds + [plain[i] for i in rng.choice(len(plain), width)]:
        term = kind()
        # From a table, a factor's first level has a coefficient too.
        if (taken := len(term.columns) + is_formula * term.num_factors) <= width:
            terms.append(term)
            width -= taken
    columns = {name: x for term in terms for name, x in term.columns.items()}
    return Design(
        " + ".join(term.formula for term in terms),
        {name: x for term in terms for name, x in term.table.items()},
        list(columns),
        np.column_stack(list(columns.values())),
        np.column_stack([x for term in terms for x in term.natural]),
        np.array([name in term.indicators for term in terms for name in term.columns]),
    )
