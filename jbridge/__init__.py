"""Bayesian bridge regression on JAX.

`fit` takes a table and returns a posterior. Below it are models and Gibbs kernels that are pure
functions, with blackjax's interface.
"""

from jbridge import families, moves, plots, priors, random, smc, updates
from jbridge._src import pickles as _pickles
from jbridge._src.builders.assembly import model
from jbridge._src.builders.by_family import (
    exponential_power_model,
    linear_model,
    logistic_model,
    quantile_model,
)
from jbridge._src.builders.gram import gram_model
from jbridge._src.builders.summary import summary_model
from jbridge._src.core.distributions import (
    R2,
    Beta,
    Flat,
    Gamma,
    HalfCauchy,
    InverseGamma,
    LogFlatGaps,
    LogUniform,
    Normal,
    TypicalR2,
)
from jbridge._src.core.family import Family, RowKeyword
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Parameter
from jbridge._src.core.prior import Prior
from jbridge._src.core.state import Info, State
from jbridge._src.errors.failures import Failure, SamplingError
from jbridge._src.fit.classical import ClassicalEstimate, classical
from jbridge._src.fit.fit import fit
from jbridge._src.fit.formulas import fit_formula
from jbridge._src.fit.summary_statistics import fit_summary
from jbridge._src.fit.validation import Comparison, CrossValidation, cross_validate
from jbridge._src.model.gaps import Impute
from jbridge._src.model.model import Model, logdensity
from jbridge._src.model.start import initial_position
from jbridge._src.optimize.em import EMResult, classical_em
from jbridge._src.optimize.mode import Mode, posterior_mode
from jbridge._src.posterior.credible_sets import CredibleSet
from jbridge._src.posterior.mixing import MixingWarning
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.posterior.selection import Selection
from jbridge._src.posterior.storage import load
from jbridge._src.posterior.summary import Summary
from jbridge._src.posterior.summary_fit import SummaryFit
from jbridge._src.posterior.survival import Survival
from jbridge._src.priors.monotone import BetaMixture, beta_mixture
from jbridge._src.samplers.choice import stable, triangle, tuned
from jbridge._src.samplers.sweep import Sampler, sweep
from jbridge._src.sampling.diagnostics import nested_rhat
from jbridge._src.sampling.moments import Moments
from jbridge._src.sampling.sample import Run, sample, warm_up
from jbridge._src.sampling.studies import map_datasets

__version__ = "0.3.0"

_pickles.install()

__all__ = [
    "R2",
    "Beta",
    "BetaMixture",
    "ClassicalEstimate",
    "Comparison",
    "CredibleSet",
    "CrossValidation",
    "EMResult",
    "Failure",
    "Family",
    "Flat",
    "Gamma",
    "HalfCauchy",
    "Impute",
    "Info",
    "InverseGamma",
    "LogFlatGaps",
    "LogUniform",
    "MixingWarning",
    "Mode",
    "Model",
    "Moments",
    "Move",
    "Normal",
    "Parameter",
    "Posterior",
    "Prior",
    "RowKeyword",
    "Run",
    "Sampler",
    "SamplingError",
    "Selection",
    "State",
    "Summary",
    "SummaryFit",
    "Survival",
    "TypicalR2",
    "beta_mixture",
    "classical",
    "classical_em",
    "cross_validate",
    "exponential_power_model",
    "families",
    "fit",
    "fit_formula",
    "fit_summary",
    "gram_model",
    "initial_position",
    "linear_model",
    "load",
    "logdensity",
    "logistic_model",
    "map_datasets",
    "model",
    "moves",
    "nested_rhat",
    "plots",
    "posterior_mode",
    "priors",
    "quantile_model",
    "random",
    "sample",
    "smc",
    "stable",
    "summary_model",
    "sweep",
    "triangle",
    "tuned",
    "updates",
    "warm_up",
]
