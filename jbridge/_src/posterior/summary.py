"""The table that `Posterior.summary` returns."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from jbridge._src.messages import printable
from jbridge._src.model.shorthand import family_keywords, given, prior_keywords
from jbridge._src.moves.samplers import is_built_in
from jbridge._src.posterior import diagnostics
from jbridge._src.priors.bridge import Bridge
from jbridge._src.protocols.distributions import DISTRIBUTIONS, Flat, InverseGamma, Normal
from jbridge._src.runs.absent import Absent
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Record

_BLOCK_VALUES = 2**19
_FORMATS = {"p_positive": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


class Summary:
    """A table of the posterior, which prints in a terminal and in a notebook.

    `summary["bmi"]` is one row, as a dict, and `to_frame()` is all of them. The statistics are
    `mean`, `sd`, the interval's `lower` and `upper` ends, `p_positive` (the probability that the
    parameter is positive), `ess_bulk`, `ess_tail` and `r_hat`.
    """

    def __init__(self, record: Record, prob: float, max_rows: int, notes: list[str]) -> None:
        self._prob, self._draws = prob, record.by_name()
        coefficients = list(self._draws)[: len(record.problem.coefficient_names)]
        self._shown = list(self._draws)
        self._notes = [*map(printable, _describe(record)), *notes]
        if len(coefficients) > max_rows:
            largest = [coefficients[j] for j in record.largest(max_rows)]
            self._shown = largest + self._shown[len(coefficients) :]
            self._notes.append(
                f"Shown: the {max_rows} largest of {len(coefficients):,} coefficients, for one sd "
                "of their columns. to_frame() has them all."
            )

    def __getitem__(self, name: str) -> dict[str, float]:
        return {key: float(value) for key, (value,) in self._statistics([name]).items()}

    __iter__ = None  # or Python would iterate by calling `__getitem__` with 0, 1, ...

    def to_frame(self, backend: str = "pandas") -> Any:
        """Every row, as a "pandas" frame indexed by name, or a "polars" one with that column."""
        import narwhals.stable.v2 as narwhals

        names = list(self._draws)
        try:
            frame = narwhals.from_dict({"name": names} | self._statistics(names), backend=backend)  # type: ignore[arg-type]
        except ModuleNotFoundError as error:
            raise ImportError(f"to_frame needs {backend}: pip install {backend}") from error
        return narwhals.maybe_set_index(frame, "name").to_native()

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        ]
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes]
        return "\n".join([*notes, "", *table])

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        head, *body = self._cells()
        return (
            f"<p>{'<br>'.join(map(html.escape, self._notes))}</p><table><thead>{line(head, 'th')}"
            f"</thead><tbody>{''.join(line(row, 'td') for row in body)}</tbody></table>"
        )

    def _statistics(self, names: list[str]) -> dict[str, np.ndarray]:
        """Computed on request, so that printing a few of many rows stays quick."""
        length = max(1, _BLOCK_VALUES // self._draws[names[0]].size)
        blocks = [
            _summarise(np.stack([self._draws[name] for name in names[i : i + length]]), self._prob)
            for i in range(0, len(names), length)
        ]
        return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}

    def _cells(self) -> list[list[str]]:
        table = self._statistics(self._shown)
        tail = 50 * (1 - self._prob)
        titles = {"lower": f"{tail:g}%", "upper": f"{100 - tail:g}%", "p_positive": "P(>0)"}
        rows = [["", *(titles.get(key, key) for key in table)]]
        for i, name in enumerate(self._shown):
            plain = _format_for(table["mean"][i], table["sd"][i])
            rows.append(
                [
                    printable(name),
                    *(_cell(table[key][i], _FORMATS.get(key, plain)) for key in table),
                ]
            )
        return rows


def _summarise(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    pooled = draws.reshape(len(draws), -1)
    lower, upper = np.quantile(pooled, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    return {
        "mean": pooled.mean(axis=1),
        "sd": pooled.std(axis=1, ddof=min(1, pooled.shape[1] - 1)),
        "lower": lower,
        "upper": upper,
        "p_positive": (pooled > 0).mean(axis=1),
    } | diagnostics.diagnose(draws)


def _format_for(mean: float, sd: float) -> str:
    """Enough digits for three of the sd, whatever the units."""
    if not 0 < sd < math.inf:
        return ".4g"
    place = math.floor(math.log10(sd))
    if -7 < place < 6:
        return f".{max(0, 2 - place)}f"
    return f".{2 + math.floor(math.log10(max(abs(mean), sd))) - place}e"


def _cell(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def _describe(record: Record) -> list[str]:
    problem, schedule = record.problem, record.schedule
    data, settings = problem.data, family_keywords(problem.family)[1]
    listed = ", ".join(
        f"{name} {x:{'' if isinstance(x, str) else 'g'}}" for name, x in settings.items()
    )
    family = problem.family.name + (f" ({listed})" if listed else "")
    if not problem.family.is_built_in:
        family = repr(problem.family)
    sampler = schedule.sampler
    is_own = isinstance(sampler, Absent) or not is_built_in(sampler)
    shape = f"{np.count_nonzero(data.counts):,} rows, {data.X.shape[1]:,} columns"
    lines = [f"Bridge regression: {family}, {shape}{', standardised' * problem.standardize}"]
    if data.classes:
        codes = [f"{label!r} is {code}" for code, label in enumerate(data.classes)]
        lines.append(f"Classes: {', '.join(reversed(codes))}")
    if problem.unshrunk:
        lines.append(f"Unshrunk: {', '.join(data.encoding.names[j] for j in problem.unshrunk)}")
    priors = [_describe_prior(problem, name) for name in sorted(problem.priors)]
    num_chains, num_draws = record.shape
    events = {
        "divergences": "Divergent trajectories, all rejected: {:,}",
        "fallbacks": "Sweeps that fell back on an exact draw: {:,}",
    }
    return [
        *lines,
        f"Priors: {', '.join(filter(None, priors))}",
        *_describe_blocks(record),
        *_describe_noise(problem),
        f"Sampler: {sampler.name}{' (your own)' * is_own}, with the {problem.solver} solver; "
        f"{num_chains:,} chains of {num_draws:,} draws, warm-up {schedule.num_warmup:,}, "
        f"thin {schedule.thin:,}, seed {schedule.seed}",
        *(text.format(record.count(name)) for name, text in events.items() if record.count(name)),
    ]


def _describe_noise(problem: Problem) -> list[str]:
    family = problem.family
    noise = [x.name for x in family.parameters() if x.units and x.kind == "sampled"]
    if not (noise and problem.may_fit_exactly):
        return []
    return [
        f"Note: {noise[0]} leans on its prior and on alpha. With so many columns the data "
        "hardly tell noise from small effects."
    ]


def _describe_prior(problem: Problem, keyword: str) -> str:
    name, prior = keyword.removesuffix("_prior"), problem.priors[keyword]
    if keyword == "prior":
        return "" if isinstance(prior, dict) else f"beta ~ {_describe_part(prior)}"
    if callable(prior):
        label = getattr(prior, "__name__", "a function")
        return f"penalty = {label}" if name == "penalty" else f"{name} ~ exp({label})"
    if not dataclasses.is_dataclass(prior):
        return f"{name} = {prior:.4g}" if prior < math.inf else ""
    if isinstance(prior, Flat):
        return f"{name} ~ flat"
    if isinstance(prior, InverseGamma) and prior.shape == prior.scale == 0:
        return f"{name} ~ Jeffreys"
    if isinstance(prior, InverseGamma) and problem.family.is_built_in:
        name = problem.family.subject(name)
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
    for posed, block in zip(problem.prior.blocks(), problem.placed_prior.blocks(), strict=True):
        line = f"Block {block.name} ({len(block.columns):,}) ~ {_describe_part(posed.prior)}"
        draws, units = block.view(record.draws), scales[block.index]
        is_plain = isinstance(block.prior, Bridge) and "prior" not in prior_keywords(posed.prior)
        if is_plain and np.all(draws["alpha"] == 2) and np.ptp(units) == 0:
            sd = np.quantile(draws["tau"] * units[0] / math.sqrt(2), [0.5, 0.05, 0.95])
            line += "; their sd is {:.3g} (90%: {:.3g} to {:.3g}) in the data's units".format(*sd)
        yield line


def _describe_part(prior: Any) -> str:
    if not prior.is_built_in:
        return repr(prior)
    fields = (f"{name}={_describe_field(x)}" for name, x in given(prior.fields()).items())
    return f"{type(prior).__name__}({', '.join(fields)})"


def _describe_field(value: Any) -> str:
    if isinstance(value, DISTRIBUTIONS):
        return f"{type(value).__name__}({', '.join(map(_describe_numbers, vars(value).values()))})"
    if isinstance(value, str) or callable(value):
        return getattr(value, "__name__", repr(value))
    return "by column" if np.iterable(value) else _describe_numbers(value)


def _describe_numbers(values: Any) -> str:
    listed = ", ".join(f"{value:.4g}" for value in np.ravel(values))
    return listed if np.size(values) == 1 else f"[{listed}]"
