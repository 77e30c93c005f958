"""`jbridge.fit`: from a table to a posterior, in one call."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jbridge._src.builders import shorthand
from jbridge._src.core.distributions import R2, Beta, Flat, Gamma, InverseGamma, LogUniform, Normal
from jbridge._src.core.family import Family
from jbridge._src.core.prior import Prior
from jbridge._src.errors import checks
from jbridge._src.fit import limits
from jbridge._src.fit.random_effects import random_factors
from jbridge._src.fit.reading import HeldOut, read_table
from jbridge._src.fit.separation import check_separation
from jbridge._src.fit.setup import build_problem
from jbridge._src.io import checkpoint as checkpoints
from jbridge._src.io.archive import PathLike
from jbridge._src.model.design import SOLVERS
from jbridge._src.posterior.mixing import has_mixed
from jbridge._src.posterior.posterior import Posterior, carries_draws, conclude
from jbridge._src.runs import running
from jbridge._src.runs.record import Schedule
from jbridge._src.samplers.choice import require_sampler
from jbridge._src.samplers.sweep import Sampler
from jbridge._src.sampling import runner
from jbridge._src.sampling.sample import DEFAULT_WARMUP
from jbridge._src.tables.frames import Shaped
from jbridge._src.tables.labels import Label
from jbridge._src.tables.origin import FormulaCall

Table = ArrayLike | Mapping[str, ArrayLike] | Shaped
PerRow = ArrayLike | str
Columns = str | int | Iterable[str | int]
Function = Callable[[Array], Array]

_DEFAULT_SAMPLES = 1000


@carries_draws
def fit(
    X: Table,
    y: PerRow,
    family: str | Family = "gaussian",
    *,
    quantile: float | None = None,
    power: float | None = None,
    names: Sequence[str] | None = None,
    trials: PerRow | None = None,
    weights: PerRow | None = None,
    weighting: str | None = None,
    precision: PerRow | None = None,
    offset: PerRow | None = None,
    missing: str = "error",
    positive: Label | None = None,
    prior: Prior | Mapping[str, tuple[Columns | slice | None, Prior]] | None = None,
    alpha: float | LogUniform | Beta | None = None,
    nu: float | Gamma | R2 | Function | None = None,
    tau: float | Function | None = None,
    penalty: Function | None = None,
    slab: ArrayLike | None = None,
    sigma2: float | InverseGamma | None = None,
    scale: float | InverseGamma | None = None,
    intercept: bool = True,
    intercept_prior: Normal | Flat | None = None,
    unshrunk: Columns | None = None,
    unshrunk_prior: Normal | Flat | None = None,
    confounded: Columns | None = None,
    standardize: bool = True,
    sampler: str | Sampler = "auto",
    solver: str = "auto",
    num_chains: int = 4,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    record: Sequence[str] = (),
    keep: str | None = None,
    checkpoint: PathLike | None = None,
    num_workers: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Posterior:
    """Sample the posterior of a regression whose coefficients have density ∝ exp(−ν|β|^α).

    This is the Bayesian bridge of Polson, Scott and Windle (2014). It computes in float64,
    whatever JAX is set to. `beta`, the intercept, `sigma2`, `scale` and their priors are in the
    data's units; `nu`, `tau` and `slab` refer to the standardised problem.

    Args:
        X: A pandas, Polars or PyArrow table, a dict of columns, an array, or a SciPy or JAX sparse
            matrix, which is never made dense. The categories of a text or categorical column are
            all shrunk alike, and reported as differences from the first. Missing values are an
            error, except in rows of weight 0: see `missing`.
        y: One number for each row, or for a family of classes one label. Like any input with a
            value for each row, it may be the name of a column of X, which is then no predictor.
        family: "gaussian", "student_t", "quantile" or "exponential_power" for numbers; "logistic"
            or "probit" for two classes; "multinomial" or "ordinal" for more; "poisson" or
            "negative_binomial" for counts, each also with "zero_inflated_" before it; "cox" or
            "weibull" for survival times; or a `Family`.
        quantile: For the quantile family: which, in (0, 1).
        power: For the exponential-power family, in (0, 2]: noise density ∝ exp(−|r/scale|^power).
        names: Names for an array's columns. By default x0, x1, ...
        trials: For logistic or probit regression, makes y the count of successes out of this many.
        weights: Counts, which multiply each row's log likelihood: 2 repeats it, 0 leaves it out.
        weighting: "survey" if `weights` are only relative: they are then scaled to sum to the
            effective number of rows, and intervals are adjusted. Or "counts", which fractions far
            from 1 need to be taken so.
        precision: For the Gaussian family, makes each row's variance σ² / precision. These are
            the weights of R's `lm`.
        offset: What is added to each row's linear predictor.
        missing: "error"; "drop", to give rows with any missing value a weight of 0 and say so; or
            "impute", to sample what X lacks with the rest, and drop rows that lack anything else.
        positive: Of two labels, the one that is class 1, whose probability is modelled. It is
            needed unless they are numbers, yes and no, true and false, or of an ordered dtype.
        prior: A `Prior`, in place of the next four, which are shorthand for `priors.Bridge` and
            `priors.Penalty`. It is a prior for the standardised problem. Or blocks of columns,
            `{name: (columns, prior)}`, each with a scale of its own: see `jbridge.model`.
        alpha: A number in (0, 2], smaller for sparser; or a `LogUniform` or `Beta` prior, to learn
            it. By default `LogUniform(0.02, 1.5)` if p is at least 20 and at least n / 2. It is 0.5
            otherwise, or if you set `nu`, `tau`, `standardize=False` or another sampler.
        nu: A number, a `Gamma` or `R2` prior, or a log density function. By default
            `TypicalR2(1, 2)` if α has a `LogUniform` prior, `R2(1, 1)` if p ≥ n or α ≥ 1, and else
            `Gamma(1, 0.1)`; but `Gamma(2, 2)` if `standardize` is off.
        tau: A number, instead of `nu` = τ^−α. With a `penalty`, a number or a log density.
        penalty: An increasing function φ, for the prior exp(−φ(|β|/τ)) in place of the bridge.
        slab: A width ζ, which multiplies each shrunk prior by exp(−β²/2ζ²); `math.inf` for none;
            or one for each of `posterior.names`. By default none, except for standardised classes,
            counts and survival. There it is 2.5 for one sd, or for an indicator's 1 against 0, and
            wider for an effect that the data show to be larger.
        sigma2: The Gaussian family's variance: a number, or an `InverseGamma` prior. By default
            Jeffreys' prior, or `InverseGamma(1, 0.01 var(y))` where wide data would make that
            improper.
        scale: The same for the quantile family's scale. For the exponential-power family, a
            number fixes the scale, and a prior is on scale^power.
        intercept: Whether to add one. It is not shrunk. Without one, the first factor has a
            coefficient for every level.
        intercept_prior: A `Normal`, or `Flat()`, the default. With `standardize` on, it is a
            prior on the predictor at the columns' means.
        unshrunk: Columns to leave out of the bridge prior, by name or by place in
            `posterior.names`. A whole number is always a place.
        unshrunk_prior: A `Normal`, with one `loc` and `scale` for all those columns, or a list or
            dict of them; or `Flat()`. By default flat, but where there is a default slab, a normal
            of that width.
        confounded: The unshrunk columns whose effects are guarded against the bias of shrinking
            their confounders. By default all of them, if `standardize` is on and the prior has no
            exact zeros; `()` for none.
        standardize: Whether to scale the columns and a continuous y to unit variance, so that no
            result depends on their units.
        sampler: "auto", "tuned", the paper's "stable" and "triangle", or one from `sweep`.
        solver: "cholesky", "diagonal" (orthogonal X), "wide" (p > n), "cg" (sparse X), or "auto".
        num_chains: How many chains to run, from dispersed starts.
        num_samples: The draws to keep for each chain. By default 1,000.
        num_warmup: The sweeps to discard first. By default 500.
        thin: The sweeps for each draw kept. By default 1. If none of these three is given, a run
            that has not mixed is doubled in length, and `thin` with it, until it has or `thin` is
            16. `posterior.thin` says where it stopped.
        seed: The same seed gives the same draws, whatever `num_workers` and `progress` are.
        record: Latents to add to the draws. The triangle sampler has "omega", "component".
        keep: "draws", or "moments" for a summary, inclusion and predictions with no table of the
            coefficients' draws. By default the draws, unless they would take half of the memory.
        checkpoint: A file to save the run in, now and then and at the end. If the process is
            killed, the same call goes on from there to the draws of an unbroken run.
        num_workers: The most threads to run chains on. By default one for each core.
        mesh: A mesh with one axis, over whose devices the chains are shared out instead.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        **keywords: Any other fields and `row_keywords` of the family, such as `df`,
            `concentration`, and Cox's `event`, `entry`, `strata` and `ties`. For the Gaussian and
            Student t, `censored` is −1 where y is an upper limit, 0 where exact, and 1 if a lower.

    Raises:
        ValueError, TypeError: For bad data or arguments, or an improper posterior.
        FileExistsError: If `checkpoint` holds anything but this call's run. It is left as it is.
        MemoryError: If the design, its solver or the draws cannot fit in memory.
        SamplingError: If a sweep fails numerically.
        KeyboardInterrupt: On Ctrl-C. Its `posterior` holds the draws so far, or is None.

    Warns:
        MixingWarning: If a parameter has under 100 effective draws, or an R-hat above 1.05, at
            the end.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 4))
        >>> y = 3 * X[:, 0] + rng.normal(size=200)
        >>> posterior = jbridge.fit(X, y, names=["dose", "age", "height", "weight"])
        >>> round(posterior.summary()["dose"]["mean"])
        3
        >>> posterior.select().names
        ('dose',)
    """
    if isinstance(X, str) and "~" in X:
        raise TypeError("X is a formula, so call fit_formula(formula, frame).")
    is_estimator, held_out = (
        keywords.pop("_is_estimator", False),
        keywords.pop("_held_out", HeldOut()),
    )
    if checkpoint is not None and held_out.rows is not None:
        raise TypeError("cross_validate takes no checkpoint: a file holds one fit, not every fold.")
    keywords |= {"quantile": quantile, "power": power, "trials": trials, "precision": precision}
    family, per_row = shorthand.read_family(family, keywords | {"sigma2": sigma2, "scale": scale})
    prior = shorthand.read_prior(prior, alpha=alpha, nu=nu, tau=tau, penalty=penalty)
    require_sampler(sampler)
    checks.require_choice("solver", solver, SOLVERS)
    runner.require_seed(seed)
    num_chains = checks.require_count("num_chains", num_chains, 1)
    lengths = shorthand.given({"num_samples": num_samples, "num_warmup": num_warmup, "thin": thin})
    num_samples = checks.require_count(
        "num_samples", lengths.get("num_samples", _DEFAULT_SAMPLES), 1
    )
    schedule = Schedule(
        sampler=sampler,  # type: ignore[arg-type]
        seed=int(seed),
        num_warmup=checks.require_count("num_warmup", lengths.get("num_warmup", DEFAULT_WARMUP), 0),
        thin=checks.require_count("thin", lengths.get("thin", 1), 1),
        record=(record,) if isinstance(record, str) else tuple(record),
    )
    if keep is not None:
        checks.require_choice("keep", keep, ("draws", "moments"))
    if is_estimator or held_out.rows is not None:
        if keep == "moments":
            raise ValueError('Cross validation scores every draw, so it needs keep="draws".')
        keep = "draws"
    limits.require_room_for_sparse_draws(X, keep, num_chains, num_samples)
    reading: Any = {"weights": weights, "offset": offset, "missing": missing, "positive": positive}
    reading |= {
        "names": names,
        "weighting": weighting,
        "intercept": intercept,
        "is_random": random_factors(prior, unshrunk),
    }
    data = read_table(X, y, family, per_row, held_out, **reading)
    if not data.origin.has_intercept:
        intercept = False
    data = limits.within_limits(data, family, prior, sampler, solver)
    priors = {"slab": slab, "intercept_prior": intercept_prior, "unshrunk_prior": unshrunk_prior}
    choices: dict[str, Any] = {
        "intercept": intercept,
        "standardize": standardize,
        "unshrunk": () if unshrunk is None else data.encoding.places(unshrunk),
        "confounded": None if confounded is None else data.encoding.places(confounded),
        "solver": solver,
    }
    with runner.numerics():  # so that the scaling's rounding does not depend on the core count
        problem = build_problem(
            data,
            family,
            prior,
            shorthand.given(priors),
            **choices,
            held_out=held_out,
            is_estimator=is_estimator,
            may_learn_shape=getattr(sampler, "name", sampler) in ("auto", "tuned"),  # no other can
        )
    schedule = limits.with_keep(schedule, keep, problem, num_chains, num_samples)
    run = functools.partial(
        running.run,
        num_chains=num_chains,
        num_samples=num_samples,
        resources=runner.Resources(num_workers, mesh),
        progress=progress,
        check=check_separation,
        has_mixed=None if lengths else has_mixed,
    )
    if checkpoint is None:
        return conclude(run(problem, schedule))
    # The data are compared with the file's own copy. This is all else that the draws depend on.
    call = {"family": family, "prior": prior, **priors, **choices, "weighting": weighting}
    call |= {"sampler": sampler, "seed": seed, "record": schedule.record, "num_chains": num_chains}
    call |= {"formula": y.text if isinstance(y, FormulaCall) else None, "keep": keep}
    if lengths:
        call |= dict(num_samples=num_samples, num_warmup=schedule.num_warmup, thin=schedule.thin)
    return conclude(checkpoints.run_with(checkpoint, call, run, problem, schedule, mesh))
