"""Every name in version 3 of the file. docs/file-format.md says what each one means.

Stored names are on the left of each table. They never change, whatever is renamed on the right.
Otherwise a file uses only public names: those of families, priors, their keywords and parameters.
"""

from jbridge._src.core import distributions
from jbridge._src.moves.blocks import Blocks
from jbridge._src.moves.box import Box
from jbridge._src.moves.exchange import Exchange
from jbridge._src.moves.hamiltonian import Hamiltonian
from jbridge._src.moves.hyperparameters import Hyperparameters
from jbridge._src.moves.inclusion import Inclusion
from jbridge._src.moves.jump import Jump
from jbridge._src.moves.nested import Nested
from jbridge._src.moves.normal_mixture import NormalMixture
from jbridge._src.moves.over_relaxation import OverRelaxation
from jbridge._src.moves.random_walk import RandomWalk
from jbridge._src.moves.rescaling import Rescaling
from jbridge._src.moves.reshaping import Reshaping
from jbridge._src.moves.whitened import Whitened
from jbridge._src.samplers.tuned import Tuned

VERSION = 3

HEADER = (
    *("version", "family", "settings", "priors", "own"),
    *("intercept", "standardize", "unshrunk", "guarded", "factors", "shears", "merged", "solver"),
    *("sampler", "seed", "num_warmup", "thin", "record"),
    *("columns", "named", "categories", "random", "unweighted", "terms"),
    *("classes", "row_levels", "y_epsilon"),
    *("named_inputs", "dropped", "survey", "formula"),
)

# What a formula's code remembers, and its key in `Formula.state`.
FORMULA_STATE = {
    "transforms": "transforms",
    "statistics": "statistics",
    "kinds": "kinds",
    "labels": "labels",
    "censored": "censored",
    "bars": "bars",
    "smooths": "smooths",
}

# Each array's axes, or None if they vary. "predictors" is no axis in a family with only one.
ARRAYS: dict[str, tuple[str, ...] | None] = {
    "data/X": ("rows", "columns"),
    "data/gaps": ("rows", "columns"),
    "sparse_X/data": None,
    "sparse_X/indices": None,
    "sparse_X/indptr": None,
    "byte_X/codes": None,
    "byte_X/shift": None,
    "byte_X/file": None,
    "byte_X/fills": None,
    "byte_X/moments": None,
    "data/y": ("rows",),
    "data/weights": ("rows",),
    "data/offset": ("rows",),
    "per_row/NAME": ("rows",),
    "scaling/x_centre": ("columns",),
    "scaling/x_scale": ("columns",),
    "scaling/kept": ("columns",),
    "scaling/y_centre": (),
    "scaling/y_scale": (),
    "guard/fits": None,
    "guard/coefficients": ("guarded", "scaled"),
    "guard/effects": ("chains", "draws", "guarded", "predictors"),
    "first_levels": ("chains", "draws", "factors", "predictors"),
    "included": ("chains", "draws", "bytes"),
    "draws/beta": ("chains", "draws", "columns", "predictors"),
    "draws/intercept": ("chains", "draws", "predictors"),
    "draws/NAME": None,
    "moments/NAME": None,
    "moments/limit": None,
    "traces/NAME": None,
    "info/NAME": None,
    "position/beta": ("chains", "sampled", "predictors"),
    "position/NAME": None,
    "step_size/NAME": None,
    "state/sweep": ("chains",),
    "tuning/NAME": None,
    "cache/NAME": None,
    "memory/NAME": None,
    "functions/NAME": None,
}

# The sums of a run that kept moments, and their fields in `Totals`.
MOMENTS = {
    "count": "count",
    "origin": "origin",
    "sums": "sums",
    "squares": "squares",
    "positives": "positives",
}

DISTRIBUTIONS: dict[str, type] = {
    "beta": distributions.Beta,
    "flat": distributions.Flat,
    "gamma": distributions.Gamma,
    "half_cauchy": distributions.HalfCauchy,
    "inverse_gamma": distributions.InverseGamma,
    "log_flat_gaps": distributions.LogFlatGaps,
    "log_uniform": distributions.LogUniform,
    "normal": distributions.Normal,
    "r2": distributions.R2,
    "typical_r2": distributions.TypicalR2,
}

# The built-in moves that a user can put in a sweep.
MOVES: dict[str, type] = {
    "blocks": Blocks,
    "box": Box,
    "exchange": Exchange,
    "hamiltonian": Hamiltonian,
    "hyperparameters": Hyperparameters,
    "inclusion": Inclusion,
    "jump": Jump,
    "nested": Nested,
    "normal_mixture": NormalMixture,
    "over_relaxation": OverRelaxation,
    "random_walk": RandomWalk,
    "rescaling": Rescaling,
    "reshaping": Reshaping,
    "tuned": Tuned,
    "whitened": Whitened,
}

# The built-in moves that hold others, and their keys in `state.memory`.
GROUPS = {"tuned": "tuned", "hyperparameters": "hyperparameters"}

# What each built-in move learns, and its path in `state.memory`. `*` is the name of a step size.
TUNING = {
    "backup/period": "backup/period",
    "backup/*/step_size": "backup/*/size",
    "backup/*/acceptance": "backup/*/acceptance",
    "blocks/signal": "blocks/signal",
    "box/omega": "box/omega",
    "box/omega_given": "box/omega_given",
    "funnel_rescaling/step_sizes": "funnel_rescaling/steps",
    "hamiltonian/angle": "hamiltonian/angle",
    "hamiltonian/centre": "hamiltonian/fit/centre",
    "hamiltonian/gradient": "hamiltonian/fit/slope",
    "hamiltonian/linear": "hamiltonian/fit/linear",
    "hamiltonian/metric": "hamiltonian/fit/frozen/gram",
    "hamiltonian/metric_diagonal": "hamiltonian/fit/frozen/diagonal",
    "hamiltonian/metric_weights": "hamiltonian/fit/frozen/weights",
    "hamiltonian/mean_coefficients": "hamiltonian/seen/theta",
    "hamiltonian/mean_slope": "hamiltonian/seen/slope",
    "hamiltonian/mean_curvature": "hamiltonian/seen/curvature",
    "imputation/values": "imputation/values",
    "imputation/means": "imputation/means",
    "imputation/level_means": "imputation/level_means",
    "imputation/level_variables": "imputation/hidden",
    "imputation/loadings": "imputation/loadings",
    "imputation/noise": "imputation/noise",
    "imputation/relevance": "imputation/relevance",
    "imputation/past_loadings": "imputation/past_loadings",
    "imputation/past_noise": "imputation/past_noise",
    "inclusion/probability": "inclusion/probability",
    "jump/places": "jump/places",
    "jump/count": "jump/count",
    "jump/scales": "jump/roots",
    "jump/directions": "jump/directions",
    "jump/centre": "jump/centre",
    "jump/precision": "jump/precision",
    "jump/period": "jump/period",
    "pairs/heat": "pairs/heat",
    "nested/order": "nested/order",
    "nested/mean": "nested/moments/mean",
    "nested/variance": "nested/moments/variance",
    "whitened/angle": "whitened/angle",
    "whitened/step_sizes": "whitened/steps",
    "whitened/excess_acceptance": "whitened/acceptance",
    "whitened/scale_means": "whitened/scales/mean",
    "whitened/scale_variances": "whitened/scales/variance",
    "whitened/lost_share": "whitened/lost",
    "whitened/weights": "whitened/rows/weights",
    "whitened/linear": "whitened/rows/pull",
    "whitened/mean_curvature": "whitened/seen/weights",
    "whitened/mean_slope": "whitened/seen/slope",
    "whitened/mean_predictor": "whitened/seen/centre",
}

# Whatever a built-in move keeps under one of these keys can be computed again.
CACHE_KEYS = {"stamp", "cache"}
