"""The experiments run, and the pieces that their conclusions rest on are right."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

from experiments import __main__ as command
from experiments import common, horseshoe, kernels, prediction, table1


def test_the_smoke_run_writes_everything_and_can_be_redrawn(tmp_path):
    arguments = [sys.executable, "-m", "experiments", "--quick", "--output", tmp_path]
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # it is nearly all compiling
    subprocess.run(arguments, cwd=Path(__file__).parents[1], env=environment, check=True)
    for name in command.NAMES:
        table = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
        assert "| --- |" in table
        assert "nan" not in table
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    (tmp_path / "table1.md").unlink()
    command.main(["table1", "--redraw", "--output", str(tmp_path)])
    assert (tmp_path / "table1.md").read_text(encoding="utf-8") == table


def test_the_principal_components_example_gets_the_diagonal_solver(capsys):
    example = Path(__file__).parents[1] / "examples" / "principal_components.py"
    runpy.run_path(str(example), run_name="__main__")
    assert "Solver: diagonal" in capsys.readouterr().out


def test_missing_data_stops_the_run_before_it_starts(tmp_path):
    with pytest.raises(SystemExit, match=r"There is no .*boston\.csv"):
        command.main(["--data-dir", str(tmp_path), "--output", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("collapsed", [False, True])
def test_the_horseshoe_sampler_matches_quadrature(collapsed):
    X, y = 2 * np.eye(8)[:, :3], np.array([6.0, 2.0, 0.3, 1.0, -1.0, 0.5, -0.5, 1.2])
    draws = horseshoe.sample(0, X, y, 20_000, collapsed=collapsed)
    values = np.column_stack([np.log(draws["tau"]), draws["beta"]])[500:]

    # Axes: log τ, log σ, log λ, coefficient. The log of a half-Cauchy has density ∝ sech.
    log_tau, log_sigma, log_local, j = np.ix_(
        np.linspace(-14, 10, 97), np.linspace(-3, 4, 57), np.linspace(-14, 16, 121), range(3)
    )
    prior, noise = np.exp(2 * (log_tau + log_local)), np.exp(2 * log_sigma) / 4
    each = stats.norm.pdf(y[j] / 2, 0, np.sqrt(prior + noise)) / np.cosh(log_local)
    means = (each * prior / (prior + noise)).sum(axis=2) / each.sum(axis=2) * y[:3] / 2
    rest = stats.norm.pdf(y[3:], 0, np.exp(log_sigma[..., 0])).prod(axis=-1)
    weights = each.sum(axis=2).prod(axis=-1) * rest / np.cosh(log_tau[..., 0, 0])
    weights /= weights.sum()
    expected = np.r_[(weights * log_tau[..., 0, 0]).sum(), np.tensordot(weights, means)]

    errors = values.std(axis=0) / np.sqrt(common.bulk_ess(values[None]))
    np.testing.assert_array_less(abs(values.mean(axis=0) - expected), 4 * errors)


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_the_triangles_mix_to_the_bridge_prior(alpha):
    for x in (0.1, 4.0):
        np.testing.assert_allclose(kernels.mixture(x, alpha), stats.gennorm.pdf(x, alpha))


def test_a_split_learns_nothing_from_its_test_rows():
    random = np.random.default_rng(0)
    X, y, order = random.random((10, 2)), random.random(10), random.permutation(10)
    before = prediction.split(X, y, order)
    X[order[8:]] += 100
    y[order[8:]] += 100
    after = prediction.split(X, y, order)
    np.testing.assert_array_equal(np.column_stack(before[:2]), np.column_stack(after[:2]))
    np.testing.assert_allclose(after[3] - before[3], [100, 100])


def test_simulated_data_has_the_papers_law():
    keys = jax.random.split(jax.random.key(0), 2000)
    X, y, beta = jax.device_get(jax.jit(jax.vmap(lambda k: table1.simulate(k, 0.7, 3)))(keys))
    assert stats.kstest(beta.ravel(), stats.gennorm(0.7).cdf).pvalue > 1e-3
    assert stats.kstest((y - np.einsum("knp,kp->kn", X, beta)).ravel(), "norm").pvalue > 1e-3
    # Two rows share their loadings, so E[x₁² x₂²] = E[(1 + χ²₁₀)²] = 141, not 11².
    products = (X[:, :2] ** 2).prod(axis=1).mean(axis=1)
    squares = (X**2).mean(axis=(1, 2))
    for values, expected in ((squares, 11), (products, 141)):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_no_experiment_imports_a_benchmark():
    """The benchmarks import the experiments, so that would close a circle."""
    files = list(Path(command.__file__).parent.glob("*.py"))
    pattern = re.compile(r"^\s*(from|import) benchmarks\b", re.MULTILINE)
    assert files and [x.name for x in files if pattern.search(x.read_text())] == []
