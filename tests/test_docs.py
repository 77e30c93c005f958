"""Every Python block in the manual runs, with the right result. Each page has one namespace."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

import jbridge
from examples.own_move import Trade
from examples.own_prior import StudentPrior
from tests import diabetes, references
from tests.monte_carlo import (
    assert_mean,
    assert_moments,
    assert_unbiased,
    batch_means,
    cusp_grid,
    grid_moments,
    z_limit,
)

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(page):
    namespace = {"__name__": "manual"}
    for number, block in enumerate(blocks_of(page), start=1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    return namespace


DEFAULT_PRIOR, PAPERS_PRIOR = diabetes.bridge(1, 0.1), diabetes.bridge(2, 2)


def check_readme(data, posterior, lower, upper, runs, **_):
    assert runs.draws["beta"].shape == (3, 4, 1000, 10) and not runs.info.failure.any()
    shown = re.findall(r"^(\w+) +(-?[\d.]+) +([\d.]+) ", (ROOT / "README.md").read_text(), re.M)
    assert len(shown) > 3
    for name, mean, sd in shown:
        assert posterior.summary()[name]["mean"] == pytest.approx(float(mean), abs=float(sd) / 8)
    draws = posterior.draws
    to_unit_norm = data.data.std(axis=0) / diabetes.X.std(axis=0)
    diabetes.assert_posterior(draws["beta"] * to_unit_norm, DEFAULT_PRIOR)
    means = draws["beta"] @ data.data[:5].T + draws["intercept"][..., None]
    predictive = stats.norm(means, np.sqrt(draws["sigma2"])[..., None])
    below = np.array([predictive.cdf(end).mean(axis=(0, 1)) for end in (lower, upper)])
    np.testing.assert_allclose(below.T, [[0.05, 0.95]] * 5, atol=1e-4)


def check_formulas(frame, curved, **_):
    assert curved.predict(frame).mean() == pytest.approx(np.log(frame.target).mean(), abs=0.005)


def check_mixed(mixed, own, curved, fused, **_):
    summary = mixed.summary()
    for name, sd in zip(("intercept", "day"), own.std(axis=0), strict=True):
        row = summary[f"sd_subject[{name}]"]
        assert abs(row["mean"] - sd) < 2 * row["sd"]
    depths = np.array([2.0, 5.7, 6.3])
    np.testing.assert_allclose(
        curved.predict({"depth": depths}), np.sin(depths) + 2 * (depths > 6), atol=0.3
    )
    assert abs(fused.beta - np.isin(range(40), range(10, 25))).mean() < 0.1


def check_missing(posterior, lower, upper, **_):
    assert (abs(posterior.beta - 1) < 3 * posterior.draws["beta"].std(axis=(0, 1))).all()
    np.testing.assert_allclose(upper - lower, 2 * 1.645 * np.sqrt([1, 2]), rtol=0.12)


def check_tables(difference, effects, **_):
    assert (effects[2] - effects[1]).mean() == pytest.approx(difference["mean"])
    assert difference["upper"] < 0


def check_workflow(X, y, posterior, longer, regressor, **_):
    to_unit_norm = X.to_numpy(float).std(axis=0) / diabetes.X.std(axis=0)
    assert longer.draws["beta"].shape == (4, 2000, 10)
    for each in (posterior, longer, regressor.posterior_):
        diabetes.assert_posterior(each.draws["beta"] * to_unit_norm, DEFAULT_PRIOR)


def check_reporting(X, y, other, high, heavier, r_squared, bridge, three, **_):
    to_unit_norm = X.to_numpy(float).std(axis=0) / diabetes.X.std(axis=0)
    diabetes.assert_posterior(other.draws["beta"] * to_unit_norm, PAPERS_PRIOR)
    best = 1 - np.linalg.lstsq(np.c_[X, np.ones(len(X))], y)[1][0] / len(y) / np.var(y)
    assert abs(r_squared.mean() - best) < 2 * r_squared.std()
    assert best - 0.05 < 1 - np.mean((bridge.prediction - y) ** 2) / np.var(y) < best
    change = high.predict(X.assign(bmi=X.bmi + 1)).mean() - high.predict().mean()
    assert heavier["mean"] == pytest.approx(change) and set(three.names) == {"bmi", "s5", "bp"}


def check_selection(posterior, sets, found, **_):
    assert sorted(map(sorted, sets)) == [["x10", "x11"], ["x200"]]
    assert found.names[0] == "x200" and set(found.names) <= {"x10", "x11", "x200"}
    # Identical columns have one inclusion.
    is_in = posterior.draws["beta"] != 0
    difference, error = batch_means(1.0 * is_in[..., 10] - is_in[..., 11])
    assert abs(difference) < z_limit(1) * error < 0.15
    np.testing.assert_array_equal(posterior.inclusion, is_in.mean(axis=(0, 1)))


def check_genetics(fit, ld, posterior, **_):
    for R, beta in zip(ld, np.split(fit.beta, [30, 80]), strict=True):
        assert R[9] @ beta == pytest.approx(0.05, abs=4 / 50_000**0.5)
    assert (
        posterior.keep == "moments"
        and abs(posterior.beta[7] - 1) < 4 * posterior.summary()["x7"]["sd"]
    )


def check_tutorial(posterior, patients, held_out, change, rule, right, **_):
    assert len(posterior.names) == 465 and posterior.draws["alpha"].std() > 0
    assert np.mean((held_out.prediction > 0.5) == (patients.tumour == "malignant")) > 0.85
    assert change["contrast"]["lower"] > 0 and len(rule.names) == 4
    assert min(right.values()) > 0.92  # always saying "benign" scores 0.63


def check_capabilities(X, y, quartic, **_):
    # Given β, the loss over v is a gamma variate of shape n / 4.
    draws = quartic.draws
    loss = ((y - draws["beta"] @ X.T - draws["intercept"][..., None]) ** 4).sum(axis=-1)
    assert_moments(loss / draws["scale"] ** 4, len(y) / 4, len(y) ** 0.5 / 2)


def check_extending(posterior, longer, traded, counts, varying, X, y, **_):
    rest = np.linalg.lstsq(np.c_[X, np.ones(len(y))], y / y.std())[1][0] / len(y)
    level = varying.summary()["intercept[log_sd]"]
    assert abs(level["mean"] - np.log(rest) / 2) < 4 * level["sd"]
    # Under a flat intercept, the expected total has the observed one as its mean.
    totals = counts.predict_draws(noise=False).sum(axis=-1)
    assert_moments(totals, y.sum(), y.sum() ** 0.5)
    diabetes.assert_posterior(traded.draws["beta"], DEFAULT_PRIOR)
    np.testing.assert_array_equal(longer.draws["width"][:, :1000], posterior.draws["width"])


def test_the_manual_shows_the_examples_that_are_tested():
    text = "".join(blocks_of(ROOT / "docs" / "extending.md"))
    for cls in (StudentPrior, Trade):
        assert inspect.getsource(cls) in text


def check_file_format(header, beta, **_):
    assert (header["format"], header["version"]) == ("jbridge.posterior", 3)
    diabetes.assert_posterior(beta, DEFAULT_PRIOR)


def check_from_r(posterior, **_):
    diabetes.assert_posterior(posterior.draws["beta"], PAPERS_PRIOR, standardize=False)


def check_model(posterior, counts, curves, chances, mixed, **_):
    assert abs(mixed.summary()["dose"]["mean"] - 2) < 4 * mixed.summary()["dose"]["sd"]
    for name, truth in {"x0": 0.5, "concentration": 2}.items():
        assert abs(counts.summary()[name]["mean"] - truth) < 4 * counts.summary()[name]["sd"]
    truth, width = np.exp(-np.exp([[0.0], [1.0]]) * curves.times), curves.upper - curves.lower
    assert (abs(curves.mean - truth) < 4 * width / 3.29).all()
    np.testing.assert_array_equal(chances.argmax(axis=1), [0, 1, 2])
    diabetes.assert_posterior(posterior.draws["beta"], diabetes.double_pareto)


def check_jax(run, **_):
    """The short chains are independent, and their error is many times the reference's."""
    for name in ("beta", "sigma2"):
        expected = references.ENTRIES["diabetes_alpha_0.5"]["values"][name]["mean"]
        assert_mean(run.moments.mean[name], expected)


def check_optimize(X, y, estimate, nu, path, mode, **_):
    def assert_stationary(X, y, beta, nu):
        """For ½RSS + νΣ√|β|, in the coefficients that are not zero."""
        used = beta != 0
        assert used.any()
        pull = nu * np.sign(beta[used]) / (2 * np.sqrt(abs(beta[used])))
        np.testing.assert_allclose((y - X @ beta) @ X[:, used], pull, rtol=1e-3)

    unit = y.std() / X.std(axis=0)
    assert_stationary(X / X.std(axis=0), y / y.std(), estimate.beta / unit, estimate.nu)
    best = int(path.gcv.argmin())
    assert_stationary(X, y, np.asarray(path.beta[best]), nu[best])

    # With σ² and ν integrated out, the density is RSS^(−n/2) (2 + Σ√|β|)^−22.
    beta = np.asarray(mode.beta)
    rss, rate = ((y - X @ beta) ** 2).sum(), 2 + np.sqrt(abs(beta)).sum()
    assert_stationary(X, y, beta, rss / len(y) * 22 / rate)
    gain = -len(y) / 2 * np.log(rss / (y @ y)) - 22 * np.log(rate / 2)
    assert float(mode.logdensity - mode.logdensity_at_zero) == pytest.approx(gain)


# Each takes the names that its page leaves defined. The embedding page has its own tests below.
CHECKS = {
    "README.md": check_readme,
    "capabilities.md": check_capabilities,
    "extending.md": check_extending,
    "file-format.md": check_file_format,
    "from-r.md": check_from_r,
    "genetics.md": check_genetics,
    "jax.md": check_jax,
    "missing.md": check_missing,
    "mixed.md": check_mixed,
    "model.md": check_model,
    "optimize.md": check_optimize,
    "reporting.md": check_reporting,
    "selection.md": check_selection,
    "tutorial.md": check_tutorial,
    "workflow.md": check_workflow,
    "formulas.md": check_formulas,
    "tables.md": check_tables,
}


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks_of(p) and p.name != "embedding.md"],
    ids=lambda p: p.name,
)
def test_the_code_gives_the_right_result(page, tmp_path, monkeypatch):
    assert page.name in CHECKS, "a page with code needs a check of what that code computes"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    CHECKS[page.name](**run(page))


def anchors_of(page):
    """GitHub's name for each heading."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]|[²³]", "", x.lower()).replace(" ", "-") for x in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    modules = (jbridge, jbridge.random, jbridge.updates, jbridge.smc, jbridge.plots)
    modules += (jbridge.families, jbridge.priors, jbridge.moves)
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.fixture(scope="module")
def embedding():
    return run(ROOT / "docs" / "embedding.md")


def log_joint(X, y, first, second, alpha):
    """Normalised, with ν ~ Gamma(2, 2) and σ² ~ InverseGamma(2, 2) integrated out."""
    gram, cross, n = X.T @ X, y @ X, len(X)
    rss = (y**2).sum(-1) - 2 * (first * cross[..., 0] + second * cross[..., 1])
    rss += gram[0, 0] * first**2 + 2 * gram[0, 1] * first * second + gram[1, 1] * second**2
    total, shape = abs(first) ** alpha + abs(second) ** alpha, 2 + 2 / alpha
    likelihood = (
        special.gammaln(2 + n / 2) - (2 + n / 2) * np.log(2 + rss / 2) - n / 2 * np.log(2 * np.pi)
    )
    prior = (
        special.gammaln(shape)
        - shape * np.log(2 + total)
        - 2 * np.log(2 * special.gamma(1 + 1 / alpha))
    )
    return likelihood + prior + 4 * np.log(2)


@pytest.mark.parametrize("name", ["by_hand", "by_numpyro"])
def test_the_embedded_block_gives_the_joint_posterior(embedding, name):
    X, y, t = (embedding[name] for name in "Xyt")

    def log_density(first, second, theta):
        detrended = y - 5 * np.exp(-t * np.exp(theta[0, 0])[:, None])
        return log_joint(X, detrended, first, second, 0.5) - theta**2 / 2

    axes = np.linspace(0.2, 3, 100), cusp_grid(1.5, 201), np.linspace(-1.5, 1.5, 100)
    draws = np.c_[embedding[name]["beta"], embedding[name]["theta"]]
    assert_moments(draws[None], *grid_moments(log_density, *axes))


def test_the_marginal_likelihood_matches_quadrature(embedding):
    X, y, axis = embedding["X"], np.asarray(embedding["detrended"]), cusp_grid(4, 1501)
    exact = [
        np.trapezoid(
            np.trapezoid(np.exp(log_joint(X, y, *np.meshgrid(axis, axis), alpha)), axis), axis
        )
        for alpha in np.asarray(embedding["alphas"])
    ]
    # The page's dozen keys for each α are too few to show a modest bias.
    keys = jax.random.split(jax.random.key(0), (4, *embedding["keys"].shape))
    evidence = jax.jit(jax.vmap(jax.vmap(embedding["evidence"], (0, None))))
    more = [evidence(each, embedding["alphas"]) for each in keys]
    ratios = np.exp(np.hstack([embedding["log_evidence"], *more])).T / np.array(exact)
    assert_unbiased(ratios, resolution=0.1)


def test_changing_the_precisions_gives_students_t(embedding):
    X, y = embedding["X"], np.asarray(embedding["detrended"])

    def log_density(first, second, log_variance):
        squares = (y - first[..., None] * X[:, 0] - second[..., None] * X[:, 1]) ** 2
        rows = -2.5 * np.log1p(squares / 4 / np.exp(log_variance[..., None])).sum(axis=-1)
        noise = -(15 + 2) * log_variance - 2 * np.exp(-log_variance)
        return rows + noise - 6 * np.log(2 + abs(first) ** 0.5 + abs(second) ** 0.5)

    axes = np.linspace(0.2, 3, 60), cusp_grid(1.5, 101), np.linspace(-2.5, 1.5, 50)
    draws = np.c_[embedding["robust"]["beta"], np.log(embedding["robust"]["sigma2"])]
    assert_moments(draws[None, 500:], *grid_moments(log_density, *axes))
