"""Opening the pickles of earlier releases, which name private modules.

`pickle` imports such a module and takes the name from it. So each old name is put in its old
module, which is an empty one if that has gone.
"""

import dataclasses
import functools
import importlib
import sys
from types import ModuleType
from typing import Any

from jbridge._src.core.parameter import Parameter
from jbridge._src.core.placement import ByColumn
from jbridge._src.core.prior import Block
from jbridge._src.core.state import Info, State
from jbridge._src.families.catalogue import FAMILIES
from jbridge._src.families.from_function import FromFunction
from jbridge._src.fit.classical import ClassicalEstimate
from jbridge._src.fit.validation import Comparison
from jbridge._src.io import tuning
from jbridge._src.io.migrations import version_2_to_3
from jbridge._src.io.schema import DISTRIBUTIONS, MOVES
from jbridge._src.optimize.em import EMResult
from jbridge._src.optimize.mode import Mode
from jbridge._src.pickles import first_release
from jbridge._src.pickles.public_names import as_context
from jbridge._src.posterior.selection import Selection
from jbridge._src.posterior.summary import Summary
from jbridge._src.posterior.survival import Survival
from jbridge._src.priors.blockwise import Blockwise
from jbridge._src.priors.catalogue import PRIORS
from jbridge._src.samplers.sweep import Sampler, Sweep
from jbridge._src.sampling.moments import Moments
from jbridge._src.sampling.sample import Run
from jbridge._src.tables.encoding import Encoding, Unweighted

_DISTRIBUTIONS = {
    "Beta": DISTRIBUTIONS["beta"],
    "Flat": DISTRIBUTIONS["flat"],
    "Gamma": DISTRIBUTIONS["gamma"],
    "HalfCauchy": DISTRIBUTIONS["half_cauchy"],
    "InverseGamma": DISTRIBUTIONS["inverse_gamma"],
    "Normal": DISTRIBUTIONS["normal"],
    "R2": DISTRIBUTIONS["r2"],
}

# By (folder, module), as those releases had them under jbridge._src. Never rename these.
NAMES: dict[tuple[str, str], dict[str, Any]] = {
    # The first release
    ("mcmc", "base"): {"Info": Info},
    ("mcmc", "stable"): {"StableState": first_release.StableState},
    ("mcmc", "triangle"): {"TriangleState": first_release.TriangleState},
    ("models", "distributions"): _DISTRIBUTIONS,
    ("workflow", "classical"): {"ClassicalEstimate": ClassicalEstimate},
    ("workflow", "data"): {"Data": first_release.Fields},
    ("workflow", "encoding"): {"Encoding": Encoding},
    ("workflow", "posterior"): {"Posterior": first_release.OldPosterior},
    ("workflow", "problem"): {
        "Problem": first_release.Fields,
        "AbsentFunction": first_release.OldFunction,
    },
    ("workflow", "record"): {"Record": first_release.Fields, "Schedule": first_release.Fields},
    ("workflow", "scaling"): {"Scaling": first_release.Fields},
    ("workflow", "selection"): {"Selection": Selection},
    ("workflow", "summary"): {"Summary": Summary},
    # Both
    ("optimize", "em"): {"EMResult": EMResult},
    ("optimize", "mode"): {"Mode": Mode},
    ("sampling", "moments"): {"Moments": Moments},
    ("sampling", "sample"): {"Run": Run},
    # The second
    ("families", "cox"): {"Cox": FAMILIES["cox"]},
    ("families", "exponential_power"): {"ExponentialPower": FAMILIES["exponential_power"]},
    ("families", "from_function"): {"FromFunction": FromFunction},
    ("families", "gaussian"): {"Gaussian": FAMILIES["gaussian"]},
    ("families", "logistic"): {"Logistic": FAMILIES["logistic"]},
    ("families", "multinomial"): {"Multinomial": FAMILIES["multinomial"]},
    ("families", "negative_binomial"): {"NegativeBinomial": FAMILIES["negative_binomial"]},
    ("families", "ordinal"): {"Ordinal": FAMILIES["ordinal"]},
    ("families", "poisson"): {"Poisson": FAMILIES["poisson"]},
    ("families", "probit"): {"Probit": FAMILIES["probit"]},
    ("families", "quantile"): {"Quantile": FAMILIES["quantile"]},
    ("families", "student_t"): {"StudentT": FAMILIES["student_t"]},
    ("fit", "classical"): {"ClassicalEstimate": ClassicalEstimate},
    ("fit", "validation"): {"Comparison": Comparison},
    ("moves", "blocks"): {"Blocks": MOVES["blocks"]},
    ("moves", "box"): {"Box": MOVES["box"], "TriangleState": State},
    ("moves", "hamiltonian"): {"Hamiltonian": MOVES["hamiltonian"]},
    ("moves", "hyperparameters"): {"Hyperparameters": MOVES["hyperparameters"]},
    ("moves", "nested"): {"Nested": MOVES["nested"]},
    ("moves", "normal_mixture"): {"NormalMixture": MOVES["normal_mixture"]},
    ("moves", "over_relaxation"): {"OverRelaxation": MOVES["over_relaxation"]},
    ("moves", "random_walk"): {"RandomWalk": MOVES["random_walk"]},
    ("moves", "rescaling"): {"Rescaling": MOVES["rescaling"]},
    ("moves", "sweep"): {"Sampler": Sampler, "Sweep": Sweep},
    ("moves", "tuned"): {"Tuned": MOVES["tuned"]},
    ("posterior", "selection"): {"Selection": Selection},
    ("posterior", "summary"): {"Summary": Summary},
    ("posterior", "survival"): {"Survival": Survival},
    ("priors", "blockwise"): {"Blockwise": Blockwise},
    ("priors", "bridge"): {"Bridge": PRIORS["bridge"]},
    ("priors", "horseshoe"): {"Horseshoe": PRIORS["horseshoe"]},
    ("priors", "penalty"): {"Penalty": PRIORS["penalty"]},
    ("protocols", "distributions"): _DISTRIBUTIONS,
    ("protocols", "parameter"): {"Parameter": Parameter},
    ("protocols", "placement"): {"ByColumn": ByColumn},
    ("protocols", "prior"): {"Block": Block},
    ("protocols", "state"): {"Info": Info, "State": State},
    ("tables", "encoding"): {"Encoding": Encoding, "Unweighted": Unweighted},
    ("tables", "expressions"): {"_with_modules": as_context},
}

# These were tuples, whose pickles pass their items to `__new__` and never call `__init__`.
_TUPLES: dict[type, tuple[str, ...]] = {
    Info: ("failure", "acceptance_rate", "residual", "latents"),
    Selection: ("names", "beta", "intercept"),
}


def install() -> None:
    for place, names in NAMES.items():
        for name, value in names.items():
            vars(_module(*place)).setdefault(name, value)
    vars(_module("workflow", "estimators"))["__getattr__"] = _estimator
    State.__setstate__ = _set_state  # type: ignore[attr-defined]
    for cls, items in _TUPLES.items():
        if not issubclass(cls, tuple):
            _take_items(cls, items)


def _module(*place: str) -> ModuleType:
    if len(place) > 1:
        _module(*place[:-1])  # which is looked for if the pickle is the first to import jbridge
    path = ".".join(("jbridge._src", *place))
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        return sys.modules.setdefault(path, ModuleType(path))


def _estimator(name: str) -> type:
    """Only when it is asked for, since scikit-learn is optional."""
    if name not in ("BridgeClassifier", "BridgeRegressor"):
        raise AttributeError(name)
    return getattr(importlib.import_module("jbridge.sklearn"), name)


def _set_state(state: State, fields: dict[str, Any]) -> None:
    """Only an old pickle calls it. Its memory has the names that a version 2 file gave it."""
    arrays = version_2_to_3.upgrade_arrays(tuning.flattened(fields["memory"], "memory/"))
    vars(state).update(fields, memory=tuning.unpack(arrays))


def _take_items(cls: Any, names: tuple[str, ...]) -> None:
    fields = dataclasses.fields(cls)

    @functools.wraps(cls.__init__)  # so that its signature stays the constructor's
    def new(own: Any, *items: Any, **_: Any) -> Any:
        instance = object.__new__(own)
        if items:
            later = {x.name: x.default_factory() for x in fields if callable(x.default_factory)}
            vars(instance).update(later, **dict(zip(names, items, strict=False)))
        return instance

    cls.__new__ = staticmethod(new)
