"""What a likelihood hands to a solver, and what every solver does with it."""

import abc
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jbridge._src.design.base import Design
from jbridge._src.errors.failures import Failure, flag


class Quadratic(NamedTuple):
    """The log likelihood −½ Σ weights (response − Xθ)², given the likelihood's latents."""

    weights: Array  # one for each row, or a scalar
    response: Array
    linear: Array | None = None  # X′(weights · response), if the likelihood has it cached


class DiagonalPrior(NamedTuple):
    """The log prior Σ (linear θ − precision θ² / 2). A precision of zero is flat."""

    precision: Array
    linear: Array


class Solution(NamedTuple):
    coefficients: Array
    failure: Array
    residual: Array | None = None  # of an iterative solver


class Solver(abc.ABC):
    """One way of drawing θ from its Gaussian conditional. It holds no data."""

    name: ClassVar[str]
    is_iterative: ClassVar[bool] = False
    forms_gram: ClassVar[bool] = False  # whether it factorises X′WX, so that a move may as well
    gives_evidence: ClassVar[bool] = False  # whether it can integrate θ out, as `Wide` does

    @abc.abstractmethod
    def solve(
        self,
        design: Design,
        likelihood: Quadratic,
        prior: DiagonalPrior,
        normals: Array,
        guess: Array,
    ) -> Solution:
        """Turn standard normals into a draw from likelihood × prior. Zeros give its mean."""

    @abc.abstractmethod
    def work(self, design: Design) -> int:
        """Roughly the multiplications in one `solve`."""

    def num_normals(self, design: Design) -> int:
        """How many standard normals `solve` takes."""
        return design.shape[1]

    def scratch(self, design: Design) -> int:
        """Generously, how many numbers one chain holds at once."""
        return 64 * sum(design.shape) + design.scratch

    def for_rare_use(self) -> Self:
        """For draws that are too few to repay any longer compiling."""
        return self

    def prepare(self, design: Design) -> Design:
        """The design, with the work on it that every `solve` would otherwise repeat."""
        return design

    def freeze(self, design: Design, weights: Array) -> dict[str, Array]:
        """The best approximation to X′WX that it can afford, as `metric.py` takes it."""
        return {"diagonal": design.information(weights)}


def linear_term(design: Design, likelihood: Quadratic, prior: DiagonalPrior) -> Array:
    if likelihood.linear is not None:
        return likelihood.linear + prior.linear
    return design.correlate(likelihood.weights * likelihood.response) + prior.linear


def is_resolved(coefficients: Array, precision: Array) -> Array:
    """Whether rounding each coefficient moves it by under a tenth of its conditional sd."""
    return abs(coefficients) * jnp.sqrt(precision) * jnp.finfo(precision.dtype).eps < 0.1


def precision_failure(is_sound: Array) -> Array:
    return flag(~is_sound.all(), Failure.LOST_PRECISION)
