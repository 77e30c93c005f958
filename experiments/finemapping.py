"""Credible sets on linked markers, beside susieR's.

--data-dir must hold finemapping.npz, with the `X`, `y` and true `beta` of susieR's N3finemapping
(Wang, Sarkar, Carbonetto and Stephens, 2020). Traits are also simulated on those genotypes, as in
that paper. susieR runs with its defaults, and is left out if it is not installed. It allows
ten signals, and our default Beta(1, 100) expects as many among these 1,001 markers.
"""

import functools
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jbridge
from experiments import harness

NUM_CAUSAL, HERITABILITIES = (1, 2, 3, 4, 5), (0.05, 0.1, 0.2, 0.4)
_CHUNK = 20  # traits, which is one of each kind

# Only the fit, which includes its sets, is timed. Each line is the seconds, and then the sets.
_R_SCRIPT = """
library(susieR)
X <- matrix(readBin("X", "double", {n} * {p}), {n}, {p}, byrow = TRUE)
Y <- matrix(readBin("Y", "double", {n} * {count}), {n}, {count})
invisible(suppressMessages(susie(X, Y[, 1])))
for (i in seq_len({count})) {{
  used <- system.time(run <- suppressMessages(susie(X, Y[, i])))
  sets <- vapply(run$sets$cs, function(x) paste0(",[", paste(x - 1, collapse = ","), "]"), "")
  cat("[", used[["user.self"]] + used[["sys.self"]], sets, "]\\n", file = "sets", append = TRUE)
}}
"""


class Trait(NamedTuple):
    y: np.ndarray
    causal: set[int]
    heritability: float | None = None


class Found(NamedTuple):
    sets: list[set[int]]
    seconds: float  # of CPU time
    thin: int = 1
    has_warned: bool = False


def simulate(X: np.ndarray, count: int, seed: int) -> Iterator[Trait]:
    """Each pair of settings in turn. Effects are normal, for one copy of an allele."""
    settings = itertools.cycle(itertools.product(NUM_CAUSAL, HERITABILITIES))
    for i, (size, heritability) in zip(range(count), settings, strict=False):
        random = np.random.RandomState([seed, i])  # unlike Generator's, its stream never changes
        causal = random.choice(X.shape[1], size, replace=False)
        signal = X[:, causal] @ random.standard_normal(size)
        noise = random.standard_normal(len(X)) * np.sqrt(1 - heritability)
        y = signal / signal.std() * np.sqrt(heritability) + noise
        yield Trait(y, set(causal.tolist()), heritability)


Method = Callable[[np.ndarray, list[Trait]], list[Found]]


def run_jbridge(X: np.ndarray, traits: list[Trait], inclusion: Any) -> list[Found]:
    prior, results = jbridge.priors.Bridge(inclusion=inclusion), []
    for trait in traits:
        started = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jbridge.MixingWarning)
            posterior = jbridge.fit(X, trait.y, prior=prior, progress=False)
        sets = [set(each.columns) for each in posterior.credible_sets()]
        has_warned = any(each.category is jbridge.MixingWarning for each in caught)
        results.append(Found(sets, time.process_time() - started, posterior.thin, has_warned))
    return results


def has_susie() -> bool:
    command = ["Rscript", "-e", "library(susieR)"]
    return bool(shutil.which("Rscript")) and not (
        subprocess.run(command, capture_output=True).returncode
    )


def run_susie(X: np.ndarray, traits: list[Trait]) -> list[Found]:
    Y = np.array([each.y for each in traits])
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        X.tofile(folder / "X")
        Y.tofile(folder / "Y")
        (folder / "run.R").write_text(_R_SCRIPT.format(n=len(X), p=X.shape[1], count=len(Y)))
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True)
        lines = map(json.loads, (folder / "sets").read_text().splitlines())
        return [Found(list(map(set, sets)), seconds) for seconds, *sets in lines]


def in_chunks(method: Method, X: np.ndarray, traits: list[Trait], stem: Path | None) -> list[Found]:
    """Each chunk is kept in a file that starts with `stem`, and is read from there if it can be."""
    results = []
    for start in range(0, len(traits), _CHUNK):
        some = traits[start : start + _CHUNK]
        path = stem and Path(f"{stem}-{start}-{len(some)}.json")
        if path and path.exists():
            saved = json.loads(path.read_text())
            results += [Found(list(map(set, sets)), *rest) for sets, *rest in saved]
            continue
        results += method(X, some)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(results[start:], default=sorted))
    return results


def signals(trait: Trait, found: Found) -> set[int]:
    """The causal markers that are in some set."""
    return trait.causal & set().union(*found.sets)


def score(traits: list[Trait], results: list[Found]) -> list[Any]:
    pairs = list(zip(traits, results, strict=True))
    hits = [bool(each & trait.causal) for trait, found in pairs for each in found.sets]
    sizes = [len(each) for found in results for each in found.sets]
    return [
        f"{sum(len(signals(*x)) for x in pairs)} of {sum(len(x.causal) for x in traits)}",
        f"{sum(hits)} of {len(hits)}" + (f" ({np.mean(hits):.1%})" if hits else ""),
        *([np.median(sizes), np.mean(sizes)] if sizes else [None, None]),
        np.mean([found.seconds for found in results]),
    ]


def given_rows(X: np.ndarray, traits: list[Trait], methods: dict[str, Method]) -> Iterator[Any]:
    for i, trait in enumerate(traits):
        # The fastest of three, of which the first may compile.
        results = {
            name: min(method(X, [trait] * 3), key=lambda x: x.seconds)
            for name, method in methods.items()
        }
        for name, found in results.items():
            sets = "; ".join(f"{len(x)}: {sorted(x & trait.causal)}" for x in found.sets)
            ratio = found.seconds / results["susieR"].seconds if "susieR" in results else None
            yield [f"{i + 1}: {sorted(trait.causal)}", name, sets, found.seconds, ratio]


def simulated_rows(traits: list[Trait], results: dict[str, list[Found]]) -> Iterator[list[Any]]:
    parts = {"all": [True] * len(traits)}
    parts |= {f"{k} causal": [len(x.causal) == k for x in traits] for k in NUM_CAUSAL}
    parts |= {f"h² = {h}": [x.heritability == h for x in traits] for h in HERITABILITIES}
    for (part, is_in), (method, found) in itertools.product(parts.items(), results.items()):
        if any(is_in):
            yield [
                part,
                method,
                *score(*(list(itertools.compress(x, is_in)) for x in (traits, found))),
            ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--traits", type=int, default=200, help="how many to simulate")
    parser.add_argument(
        "--share", type=float, nargs="+", default=[1.0, 100.0], help="a number, or a Beta's two"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="a folder of results, to go on from")
    options = parser.parse_args()
    if not (options.data_dir and (path := options.data_dir / "finemapping.npz").is_file()):
        sys.exit("Pass --data-dir, with a folder that holds finemapping.npz. See --help.")
    harness.one_core()
    harness.describe_machine()
    inclusion = jbridge.Beta(*options.share) if len(options.share) > 1 else options.share[0]
    methods: dict[str, Method] = {"jbridge": functools.partial(run_jbridge, inclusion=inclusion)}
    if has_susie():
        methods["susieR"] = run_susie
    else:
        print("susieR is not installed, so it is left out.")
    with np.load(path) as data:
        X, Y, beta = data["X"].astype(float), data["y"], data["beta"]
    given = [Trait(y, set(np.flatnonzero(b).tolist())) for y, b in zip(Y.T, beta.T, strict=True)]
    header = ["Trait: causal markers", "Method", "Each set's size: its causal markers", "Seconds"]
    harness.print_table([*header, "Over susieR's"], given_rows(X, given, methods))
    if not (traits := list(simulate(X, options.traits, options.seed))):
        return

    results = {}
    for name, method in methods.items():
        parts = [name, options.seed, *options.share * (name == "jbridge")]
        stem = options.cache and options.cache / "-".join(map(str, parts))
        results[name] = in_chunks(method, X, traits, stem)
    header = ["Traits", "Method", "Signals found", "Sets that cover", "Median size", "Mean size"]
    harness.print_table([*header, "Seconds"], simulated_rows(traits, results))
    ours = results["jbridge"]
    print(f"\nFits that ran longer: {sum(x.thin > 1 for x in ours)}")
    print(f"Fits that warned of mixing: {sum(x.has_warned for x in ours)}")
    for name, found in results.items():
        print(f"Median seconds for {name}: {np.median([x.seconds for x in found]):.2f}")
    for one, other in itertools.permutations(results, 2):
        each = zip(traits, results[one], results[other], strict=True)
        print(
            f"Found by {one} alone: {sum(len(signals(x, a) - signals(x, b)) for x, a, b in each)}"
        )


if __name__ == "__main__":
    main()
