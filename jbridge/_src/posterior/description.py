"""The lines above a summary's table: the model, its priors and how it was sampled."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders.shorthand import family_keywords, given, prior_keywords
from jbridge._src.core.distributions import DISTRIBUTIONS, Flat, InverseGamma, Normal
from jbridge._src.core.frozen_matrix import FrozenMatrix
from jbridge._src.core.part import fields_of
from jbridge._src.core.prior import blocks_of
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.families.catalogue import FAMILIES
from jbridge._src.posterior import moments, sandwich
from jbridge._src.priors.bridge import Bridge
from jbridge._src.priors.catalogue import PRIORS
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Record
from jbridge._src.runs.unsaved_code import Unsaved
from jbridge._src.samplers.choice import is_built_in


def describe(record: Record) -> list[str]:
    problem, schedule = record.problem, record.schedule
    data, settings = problem.data, family_keywords(problem.family)[1]
    listed = ", ".join(
        f"{name} {x:{'' if isinstance(x, str) else 'g'}}" for name, x in settings.items()
    )
    family = problem.family.name + (f" ({listed})" if listed else "")
    if type(problem.family) not in FAMILIES.values():
        family = repr(problem.family)
    sampler = schedule.sampler
    is_own = isinstance(sampler, Unsaved) or not is_built_in(sampler)
    shape = f"{np.count_nonzero(data.counts):,} rows, {data.X.shape[1]:,} columns"
    lines = [f"Bridge regression: {family}, {shape}{', standardised' * problem.standardize}"]
    if formula := data.origin.formula:
        lines.append(f"Formula: {formula.text}")
    if data.origin.dropped:
        count = len(data.origin.dropped)
        lines.append(f"Dropped for missing values: {count:,} row{'s' * (count > 1)}")
    if data.gaps is not None:
        count = sum(data.gaps[:, span.start].sum() for _, span in data.encoding.spans())
        lines.append(f"Imputed: {count:,} values, in {data.gaps.any(axis=1).sum():,} rows")
    if problem.family.gives("uncensored") and "censored" in data.per_row:
        below, above = (
            np.sum(data.per_row["censored"] == x, where=data.counts > 0) for x in (-1, 1)
        )
        lines.append(f"Censored: {below:,} rows are truly at or below y, and {above:,} at or above")
    lines += describe_classes(problem)
    if problem.unshrunk:
        lines.append(f"Unshrunk: {', '.join(data.encoding.names[j] for j in problem.unshrunk)}")
    if problem.guarded:
        names = ", ".join(data.encoding.names[j] for j in problem.guarded)
        lines.append(f"Guarded against confounding: {names}")
    priors = [_describe_prior(problem, name) for name in sorted(problem.priors)]
    num_chains, num_draws = record.shape[0], record.num_samples
    events = {
        "divergences": "Divergent trajectories, all rejected: {:,}",
        "fallbacks": "Sweeps that fell back on an exact draw: {:,}",
    }
    return [
        *lines,
        f"Priors: {', '.join(filter(None, priors))}",
        *_describe_blocks(record),
        *_describe_alpha(record),
        *(() if record.has_zeros else _describe_noise(problem)),
        f"Sampler: {sampler.name}{' (your own)' * is_own}, with the {problem.solver} solver; "
        f"{num_chains:,} chains of {num_draws:,} draws, warm-up {schedule.num_warmup:,}, "
        f"thin {schedule.thin:,}, seed {schedule.seed}",
        *[moments.describe(record.shape)] * bool(record.tally),
        *(text.format(record.count(name)) for name, text in events.items() if record.count(name)),
    ]


def describe_classes(problem: Problem) -> list[str]:
    classes = problem.data.classes
    if not classes:
        return []
    if modelled := modelled_class(problem):
        return [f"Classes: {modelled} is modelled, against {classes[0]!r}"]
    sign = " < " if capabilities.class_kind(problem.family) == "ordered" else ", "
    return [f"Classes: {sign.join(map(repr, classes))}"]


def modelled_class(problem: Problem) -> str:
    """Of two classes, the one that a positive coefficient favours, as it prints. Or else ""."""
    classes = problem.data.classes or ()
    return repr(classes[1]) if len(classes) == 2 and problem.predictor_labels != classes else ""


def describe_intervals(record: Record, is_adjusted: bool) -> list[str]:
    """For a working likelihood or a survey, what has been done to calibrate them."""
    if is_adjusted:
        return ["Intervals: sandwich-adjusted"]
    if not record.problem.family.gives("score_variance"):
        note = (
            "Intervals: by the survey's effective rows alone, so rough if the weights depend on X"
        )
        return [note] * record.problem.data.origin.is_survey
    if record.has_zeros:
        rate = "by the learning rate alone" if sandwich.is_tempered(record) else "not calibrated"
        return [f"Intervals and inclusion: {rate}, since exact zeros rule out the sandwich"]
    if not sandwich.is_tempered(record):
        return ["Intervals: not calibrated; summary(sandwich=True) adjusts them"]
    return ["Intervals: by the learning rate alone, since the sandwich does not suit this fit"]


def describe_inclusion(record: Record) -> list[str]:
    """What it means that a column is out, where that is not plain."""
    problem = record.problem
    centred = "a factor of a product is in if it has an effect at the middle of the data"
    guarded = "a guard can take a confounder's effect, so that it is out though its beta is not 0"
    plain = "a confounder that is out biases the unshrunk columns, unless confounded= names them"
    notes = [centred] * bool(problem.scaling.shears)
    notes += [guarded if problem.guarded else plain] * bool(problem.unshrunk)
    return [f"Inclusion: {'; '.join(notes)}"] * bool(notes and record.has_zeros)


def describe_references(problem: Problem, limit: int = 8) -> list[str]:
    encoding = problem.data.encoding
    firsts = [f"{name}[{encoding.levels[name][0]}]" for name in encoding.references()]
    more = f" and {len(firsts) - limit:,} more" * (len(firsts) > limit)
    return [f"Reference levels: {', '.join(firsts[:limit])}{more}"] * bool(firsts)


def describe_interactions(has_rows: bool, has_undetermined: bool) -> list[str]:
    if not has_undetermined:
        return ["Interactions: the last rows give or compare the levels' slopes."] * has_rows
    advice = (
        'Read the rows after the coefficients: "a at b" is the effect of a within b, and the '
        "others are differences between such effects."
    )
    return [
        'Interactions: a row marked "undetermined" is no effect, since the data fix only its sum '
        f"with others. {advice if has_rows else 'Compare two sets of rows with contrast().'}"
    ]


def _describe_alpha(record: Record) -> list[str]:
    blocks = blocks_of(record.problem.prior)
    is_broad = not record.has_zeros and any(capabilities.has_broad_shape(x.prior) for x in blocks)
    return [
        "alpha is learnt: near 0.1 a few columns carry the signal, and near 1 many do. tau and nu "
        "swing with it, and mean little alone."
    ] * is_broad


def _describe_noise(problem: Problem) -> list[str]:
    family = problem.family
    noise = [x.name for x in family.parameters() if x.units and x.kind == "sampled"]
    if isinstance(problem.data.X, ByteMatrix):  # which may be in a file that is not at hand
        is_wide = bool((problem.data.counts > 0).sum() <= problem.scaled_width + problem.intercept)
    else:
        is_wide = bool(noise) and problem.may_fit_exactly
    if not (noise and is_wide):
        return []
    return [
        f"Note: {noise[0]} leans on the priors. With so many columns the data hardly tell noise "
        "from small effects."
    ]


def _describe_prior(problem: Problem, keyword: str) -> str:
    name, prior = keyword.removesuffix("_prior"), problem.priors[keyword]
    if keyword == "prior":
        return "" if isinstance(prior, dict) else f"beta ~ {describe_part(prior)}"
    if callable(prior):
        label = getattr(prior, "__name__", "a function")
        return f"penalty = {label}" if name == "penalty" else f"{name} ~ exp({label})"
    if np.ndim(prior):
        finite = prior[np.isfinite(prior)] if np.isfinite(prior).any() else prior
        ends = dict.fromkeys(f"{x:.3g}" for x in (finite.min(), finite.max()))
        return f"{name} = {' to '.join(ends)}{' by column' * (len(ends) > 1)}"
    if not dataclasses.is_dataclass(prior):
        return f"{name} = {prior:.4g}" if prior < math.inf else ""
    if isinstance(prior, Flat):
        widths = zip(
            problem.family.predictors, capabilities.flat_widths(problem.family), strict=True
        )
        held = (f", but Normal(0, {x:g}) in [{label}]" for label, x in widths if x < math.inf)
        return f"{name} ~ flat{''.join(held)}"
    if isinstance(prior, InverseGamma) and prior.shape == prior.scale == 0:
        return f"{name} ~ Jeffreys"
    if isinstance(prior, InverseGamma):
        name = capabilities.subject(problem.family, name)
    if isinstance(prior, Normal) and name == "intercept" and problem.standardize:
        name += " at the columns' means"
    return f"{name} ~ {_describe_field(prior)}"


def _describe_blocks(record: Record) -> Iterator[str]:
    problem = record.problem
    if not isinstance(problem.priors.get("prior"), dict):
        return
    scaling = problem.scaling
    firsts = [start for start, _ in scaling.factors]
    scales = np.append(scaling.beta_scale, scaling.beta_scale[firsts])[problem.placement.owners]
    for posed, block in zip(blocks_of(problem.prior), blocks_of(problem.placed_prior), strict=True):
        line = f"Block {block.name} ({len(block.columns):,}) ~ {describe_part(posed.prior)}"
        draws, units = block.view(record.draws), scales[block.index]
        is_plain = isinstance(block.prior, Bridge) and "prior" not in prior_keywords(posed.prior)
        if is_plain and np.all(draws["alpha"] == 2) and np.ptp(units) == 0:
            sd = np.quantile(draws["tau"] * units[0] / math.sqrt(2), [0.5, 0.05, 0.95])
            line += "; their sd is {:.3g} (90%: {:.3g} to {:.3g}) in the data's units".format(*sd)
        yield line


def describe_part(prior: Any) -> str:
    if type(prior) not in PRIORS.values():
        return repr(prior)
    fields = (f"{name}={_describe_field(x, name)}" for name, x in given(fields_of(prior)).items())
    return f"{type(prior).__name__}({', '.join(fields)})"


def _describe_field(value: Any, name: str = "") -> str:
    if isinstance(value, DISTRIBUTIONS):
        return f"{type(value).__name__}({', '.join(map(_describe_numbers, vars(value).values()))})"
    if isinstance(value, str) or callable(value):
        return getattr(value, "__name__", repr(value))
    if isinstance(value, bool | FrozenMatrix):
        return repr(value)
    if isinstance(value, tuple) and name == "effects":
        return f"[{', '.join(value)}]"
    return "by column" if np.iterable(value) else _describe_numbers(value)


def _describe_numbers(values: Any) -> str:
    if values is None:
        return ""
    listed = ", ".join(f"{value:.4g}" for value in np.ravel(values))
    return listed if np.size(values) == 1 else f"[{listed}]"
