"""Default fits of mixed, smooth, censored and zero-inflated models, beside the usual programs.

Run it with `python -m experiments.real_tables`. All but `missing` need R, with lme4, mgcv, MASS,
survival and pscl.
"""

import io
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import jbridge
from experiments import datasets, harness

Table = Iterator[list[Any]]
_BESIDE = (
    "Data",
    "Parameter",
    "Our median",
    "Our sd",
    "The peer's",
    "Its error",
    "Gap, in our sds",
)


def in_r(script: str, frame: pd.DataFrame) -> pd.DataFrame:
    """The script has the frame as `d`, and ends with a table."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "d.csv"), index=False)
        whole = f'd <- read.csv("{path}"); write.csv({{{script}}}, row.names = FALSE)'
        return pd.read_csv(io.StringIO(datasets.run_r(whole)))


def beside(name: str, ours: dict[str, np.ndarray], theirs: Any, errors: Any) -> Table:
    for (label, draws), value, error in zip(ours.items(), theirs, errors, strict=True):
        centre, sd = np.median(draws), draws.std()
        yield [
            name,
            label,
            centre,
            sd,
            value,
            None if np.isnan(error) else error,
            (centre - value) / sd,
        ]


def coefficients(
    posterior: jbridge.Posterior, count: int, *predictor: int
) -> dict[str, np.ndarray]:
    """The intercept, and the first so many columns'."""
    draws, label = posterior.draws, "".join(("[count]", "[zero]")[k] for k in predictor)
    own = {
        x + label: draws["beta"][:, :, j, *predictor] for j, x in enumerate(posterior.names[:count])
    }
    return {f"intercept{label}": draws["intercept"][:, :, *predictor]} | own


def mixed(data_dir: Path | None) -> Table:
    whole = datasets.frame("sleepstudy", data_dir)
    last_days = np.resize([9, 2, 9, 5, 1, 9], 18)[pd.factorize(whole["Subject"])[0]]
    for name, frame in {
        "sleepstudy": whole,
        "with dropouts": whole[whole["Days"] <= last_days],
    }.items():
        formula = "Reaction ~ Days + (Days | Subject)"
        peer = in_r(
            f"m <- lme4::lmer({formula}, d); s <- coef(summary(m)); "
            "v <- as.data.frame(lme4::VarCorr(m))$sdcor; cbind(c(s[, 1], v), c(s[, 2], v * NA))",
            frame,
        )
        posterior = jbridge.fit_formula(formula, frame)
        draws, ours = posterior.draws, coefficients(posterior, 1)
        ours |= {
            "sd of intercepts": draws["sd_Subject"][..., 0],
            "sd of slopes": draws["sd_Subject"][..., 1],
        }
        ours |= {"correlation": draws["correlation_Subject"], "σ": draws["sigma2"] ** 0.5}
        yield from beside(name, ours, *peer.to_numpy().T)


def censored(data_dir: Path | None) -> Table:
    frame = datasets.frame("lung", data_dir)[["time", "status", "age", "sex", "ph.ecog"]].dropna()
    frame["side"], terms = 2 - frame["status"], "age + sex + ph.ecog"
    fits = {
        "weibull": (f"Surv(time, status) ~ {terms}", "weibull", {}),
        "lognormal": (f"log(time) ~ {terms}", "gaussian", {"censored": "side"}),
    }
    for law, (formula, family, options) in fits.items():
        peer = in_r(
            f'library(survival); m <- survreg(Surv(time, status) ~ {terms}, d, dist = "{law}"); '
            "summary(m)$table[, 1:2]",
            frame,
        )
        posterior = jbridge.fit_formula(formula, frame, family, **options)
        scale = (
            1 / posterior.draws["shape"] if law == "weibull" else posterior.draws["sigma2"] ** 0.5
        )
        ours = coefficients(posterior, 3) | {"log scale": np.log(scale)}
        yield from beside(f"lung, {law}", ours, *peer.to_numpy().T)


def zeros(data_dir: Path | None) -> Table:
    """Also with nothing shrunk, since a prior should pull the zeros' vague coefficients to 0."""
    import statsmodels.api as sm

    frame = datasets.frame("biochemists", data_dir)
    X = frame.assign(fem=frame["fem"] == "Women", mar=frame["mar"] == "Single").astype(float)
    y, whole = X.pop("art"), sm.add_constant(X)
    peers = {
        "poisson": sm.ZeroInflatedPoisson,
        "negative_binomial": sm.ZeroInflatedNegativeBinomialP,
    }
    for counts, model in peers.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            peer = model(y, whole, whole).fit(method="bfgs", maxiter=2000, disp=False)
        for label, unshrunk in {"": None, ", unshrunk": list(X)}.items():
            posterior = jbridge.fit(X, y, f"zero_inflated_{counts}", unshrunk=unshrunk)
            ours = coefficients(posterior, 5, 1) | coefficients(posterior, 5, 0)
            yield from beside(counts + label, ours, peer.params[:12], peer.bse[:12])


def curves(data_dir: Path | None) -> Table:
    """Ten folds. mgcv's density is normal, with the variances of its noise and of its fit."""
    rng, mcycle = np.random.default_rng(0), datasets.frame("mcycle", data_dir)
    x = rng.uniform(0, 1, 300)
    truths = {
        "steps": np.array([0, 2, -1, 1.5, 0])[np.digitize(x, [0.2, 0.45, 0.6, 0.85])],
        "a sine": np.sin(2 * np.pi * x),
        "a line": x,
    }
    frames = {"mcycle": mcycle.set_axis(["x", "y"], axis=1)}
    frames |= {name: pd.DataFrame({"x": x, "y": rng.normal(f, 0.3)}) for name, f in truths.items()}
    for name, frame in frames.items():
        frame["fold"] = rng.permutation(len(frame)) % 10
        ours = jbridge.cross_validate("y ~ s(x)", frame, folds="fold").log_score
        row = [name, ours.sum()]
        for size in (10, 40):
            peer = in_r(
                "r <- numeric(nrow(d)); for (k in 0:9) {i <- d$fold == k; "
                f'm <- mgcv::gam(y ~ s(x, k = {size}), data = d[!i, ], method = "REML"); '
                "p <- predict(m, d[i, ], se.fit = TRUE); "
                "r[i] <- dnorm(d$y[i], p$fit, sqrt(m$sig2 + p$se.fit^2), log = TRUE)}; r",
                frame,
            )
            gains = ours - peer.to_numpy()[:, 0]
            row.append(f"{gains.sum():+.1f} ± {gains.std(ddof=1) * len(gains) ** 0.5:.1f}")
        yield row


def gappy_study(
    seed: int, family: str, size: int = 400
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Whether a value is missing depends on y, and on a column that is always seen."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(size, 1))
    X, beta = 0.7 * (shared + rng.normal(size=(size, 5))), np.array([1, -0.7, 0.5, 0.5, 1])
    X[:, 4] = X[:, 4] > 0
    eta = X @ beta
    y = (
        eta + rng.normal(size=size)
        if family == "gaussian"
        else 1.0 * (rng.logistic(size=size) < eta)
    )
    high = (y - y.mean()) / y.std()
    chance = special.expit(1.5 * high * (1 if family == "gaussian" else X[:, 3]) - 1.7)
    X[:, [0, 1, 4]] = np.where(rng.random((size, 3)) < chance[:, None], np.nan, X[:, [0, 1, 4]])
    frame = pd.DataFrame(X, columns=list("abcde"))
    return frame.assign(e=frame["e"].map({0: "low", 1: "raised"})), y, beta


def missing(data_dir: Path | None, count: int = 50) -> Table:
    for family in ("gaussian", "logistic"):
        for how in ("impute", "drop"):
            covered, errors = [], []
            for frame, y, beta in (gappy_study(seed, family) for seed in range(count)):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Dropped")
                    draws = jbridge.fit(frame, y, family, missing=how).draws["beta"]
                low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
                covered.append((low < beta) & (beta < high))
                errors.append(draws.mean(axis=(0, 1)) - beta)
            shares = np.mean(covered, axis=0)
            yield [
                family,
                how,
                f"{shares.mean():.0%}",
                f"{shares.min():.0%}",
                abs(np.mean(errors, 0)).max(),
            ]


PARTS = {
    mixed: _BESIDE,
    censored: _BESIDE,
    zeros: _BESIDE,
    curves: ("Data", "Our log score", "Over mgcv's default", "Over mgcv with 40 knots"),
    missing: ("Family", "missing=", "90% intervals cover", "For the worst column", "Largest bias"),
}


def main() -> None:
    names = {part.__name__: part for part in PARTS}
    parser = harness.parser(__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(names)}; by default all")
    arguments = parser.parse_args()
    for part in map(names.__getitem__, arguments.parts or names):
        harness.print_table(PARTS[part], part(arguments.data_dir))


if __name__ == "__main__":
    main()
