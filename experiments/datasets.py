"""The designs that the experiments and benchmarks use.

- diabetes: Efron, Hastie, Johnstone and Tibshirani (2004), as shipped with scikit-learn.
- boston: Harrison and Rubinfeld (1978), from mlbench. Its column `b` is built on an assumption
  about race. The set is here only because the paper uses it.
- ozone: Breiman and Friedman (1985), from mlbench.
- sonar: Gorman and Sejnowski (1988), from mlbench.
- nir: Liebmann, Friedl and Varmuza (2009), from chemometrics.
- sleepstudy: Belenky and others (2003). mcycle: Silverman (1985). lung: Loprinzi and others (1994).
  biochemists: Long (1990).
"""

import csv
import io
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from experiments import cran

NAMES = (
    "diabetes",
    "diabetes_x2",
    "diabetes_qr",
    "boston",
    "boston_x2",
    "boston_qr",
    "ozone_x2",
    "nir",
    "ortho1000",
    "sonar",
)
FRAMES = {  # each one's R package, and its name there
    "sleepstudy": ("lme4", "sleepstudy"),
    "mcycle": ("MASS", "mcycle"),
    "lung": ("survival", "lung"),
    "biochemists": ("pscl", "bioChemists"),
}
# The paper's names for scikit-learn's age, sex, bmi, bp and s1 to s6.
DIABETES_COLUMNS = ("Age", "Female", "BMI", "MAP", "TC", "LDL", "HDL", "TCH", "LTG", "Glucose")

Dataset = tuple[np.ndarray, np.ndarray]


def load(name: str, data_dir: str | Path | None = None) -> Dataset:
    """X, with columns of mean 0 and variance 1, and y, which is centred (but 0/1 for sonar).

    A name that ends in `_x2` adds squares and interactions; `_qr` orthogonalises that design.

    Args:
        name: One of `NAMES`.
        data_dir: A folder with boston.csv, ozone.csv, nir.csv and sonar.csv. Without it they are
            downloaded from CRAN and cached. The other data sets need neither.
    """
    if name not in NAMES:
        raise ValueError(f"name must be one of {', '.join(NAMES)}, but is {name!r}.")
    if name == "ortho1000":
        return sparse_orthogonal(num_rows=1100, num_columns=1000, num_signals=100)
    if name.endswith("_qr"):
        X, y = load(name.replace("_qr", "_x2"), data_dir)
        return orthogonalize(X), y

    table, _, expansion = name.partition("_")
    X, y = _diabetes() if table == "diabetes" else _from_rows(table, _read_rows(table, data_dir))
    if expansion:
        squares, products = _second_order_terms(X)
        # The R package lars, where diabetes_x2 comes from, puts the squares first.
        X = np.hstack([X, squares, products] if table == "diabetes" else [X, products, squares])
    return standardize(X), y if table == "sonar" else y - y.mean()


def frame(name: str, data_dir: str | Path | None = None) -> Any:
    """One of `FRAMES`, from a CSV in `data_dir`, or else from R and the package that has it."""
    import pandas

    if data_dir is not None:
        return pandas.read_csv(Path(data_dir, f"{name}.csv"))
    package, table = FRAMES[name]
    script = f"write.csv({package}::{table}, row.names = FALSE)"
    return pandas.read_csv(io.StringIO(run_r(script)))


def run_r(script: str) -> str:
    """What it prints."""
    try:
        return subprocess.run(
            ["Rscript", "-e", script], capture_output=True, text=True, check=True
        ).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        reason = getattr(error, "stderr", error)
        raise cran.DataUnavailable(f"This needs R and some of its packages: {reason}") from None


def standardize(X: np.ndarray) -> np.ndarray:
    centred = X - X.mean(axis=0)
    return centred / centred.std(axis=0)


def orthogonalize(X: np.ndarray) -> np.ndarray:
    """Gram–Schmidt on centred columns, in order. The signs do not depend on the LAPACK used."""
    basis, triangle = np.linalg.qr(X)
    return standardize(basis * np.sign(triangle.diagonal()))


def sparse_orthogonal(num_rows: int, num_columns: int, num_signals: int) -> Dataset:
    """An orthogonal design with unit noise. The first coefficients are t₄; the rest are zero."""
    random = np.random.RandomState(0)  # unlike Generator's, its stream never changes
    X = orthogonalize(standardize(random.standard_normal((num_rows, num_columns))))
    y = X[:, :num_signals] @ random.standard_t(4, num_signals) + random.standard_normal(num_rows)
    return X, y - y.mean()


def _second_order_terms(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squares of the columns that have more than two values, and all pairwise products."""
    is_binary = np.array([len(set(column)) == 2 for column in X.T])
    first, second = np.triu_indices(X.shape[1], 1)
    return X[:, ~is_binary] ** 2, X[:, first] * X[:, second]


def _diabetes() -> Dataset:
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True, scaled=False)
    return standardize(X), y


def _read_rows(table: str, data_dir: str | Path | None) -> list[list]:
    if data_dir is None:
        return cran.read_table(table)
    path = Path(data_dir, f"{table}.csv")
    if not path.is_file():
        raise cran.DataUnavailable(
            f"There is no {path}. Leave out --data-dir to download it. {cran.how_to_export(table)}"
        )
    with path.open(newline="") as file:
        _header, *rows = csv.reader(file)
    return rows


def _from_rows(table: str, rows: list[list]) -> Dataset:
    if table == "sonar":
        rows = [[*row[:-1], row[-1] == "M"] for row in rows]
    values = np.array([[float(x) for x in row] for row in rows if "NA" not in row])
    # Ozone starts with three columns for the date. NIR ends with glucose, then ethanol.
    predictors, response = {"ozone": (np.s_[4:], 3), "nir": (np.s_[:-2], -2)}.get(
        table, (np.s_[:-1], -1)
    )
    return values[:, predictors], values[:, response]
