"""A contrast's counts, a basis that holds the intercept, and an offset that lacks its log."""

import numpy as np
import pandas as pd
import pytest

import jbridge
from tests.stand_in import stand_in

pytestmark = pytest.mark.filterwarnings("error", "ignore:The chains have not mixed")

SMALL = {"num_chains": 2, "num_samples": 100}
GROUPS = pd.DataFrame({"dose": np.repeat([1, 2, 4, 8], 3), "g": list("abc") * 4})
GROUPS["n"] = np.arange(12, 0, -1) ** 2 + 9
GROUPS["k"] = GROUPS.n * (GROUPS.dose + 2 * (GROUPS.g == "b")) // 12


def assert_counts_by_n(posterior, sets):
    each = (posterior.predict_draws(x, noise=False) for x in sets)
    expected = np.average(np.subtract(*each), axis=2, weights=GROUPS.n[sets[0].index])
    np.testing.assert_allclose(posterior.contrast(*sets).draws["contrast"], expected)


@stand_in()
def test_cbind_counts_new_rows_and_the_fitted_ones():
    posterior = jbridge.fit_formula("cbind(k, n-k) ~ center(dose) + g", GROUPS, "logistic", **SMALL)
    sets = [GROUPS.assign(g=x) for x in "ba"]
    assert_counts_by_n(posterior, [x[:2:-1] for x in sets])
    assert_counts_by_n(posterior, [x[["dose", "g"]] for x in sets])
    with pytest.raises(ValueError, match=r"the columns 'k'.*'n'.* trials="):
        posterior.contrast(*(x[["dose", "g"]][::-1] for x in sets))


@pytest.mark.parametrize(
    ("right", "name", "values"),
    [("g + dose:g", "g", "ba"), ("dose + I(dose > 3) + g", "dose", (2, 1)), (None, "g", "ba")],
)
@stand_in()
def test_all_that_comes_from_a_compared_variable_is_compared(right, name, values):
    options = {"weights": GROUPS.n.to_numpy(), **SMALL}
    if right:
        posterior = jbridge.fit_formula(f"k ~ {right}", GROUPS, **options)
    else:
        posterior = jbridge.fit(GROUPS[["dose", "g"]], GROUPS.k, **options)
    sets = [GROUPS.assign(**{name: x}) for x in values]
    assert_counts_by_n(posterior, sets)
    with pytest.raises(ValueError, match="pass weights="):
        posterior.contrast(*(x[::-1] for x in sets))


@pytest.mark.parametrize(
    ("basis", "by"),
    [("cr(t, df=6)", ""), ("cc(t, df=4, lower_bound=0, upper_bound=6)", ""), ("cr(t, df=4)", "s")],
)
def test_an_unshrunk_basis_that_sums_to_the_intercept(basis, by):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.uniform(0, 6, 200), "s": rng.choice(["f", "m"], 200)})
    frame["y"] = np.sin(frame.t) + rng.normal(size=200) / 2
    terms = [basis, by, f"{basis}:{by}"] if by else [basis]
    with stand_in():
        posterior = jbridge.fit_formula(f"y ~ {' + '.join(terms)}", frame, unshrunk=terms)
    X = posterior._problem.data.X
    least_squares = X @ np.linalg.lstsq(X, frame.y)[0]
    kept = np.c_[np.ones(200), X[:, posterior.draws["beta"].any(axis=(0, 1))]]
    assert kept.shape[1] == np.linalg.matrix_rank(X)
    np.testing.assert_allclose(kept @ np.linalg.lstsq(kept, frame.y)[0], least_squares, atol=1e-9)
    spread = posterior.predict_draws(noise=False).std(axis=(0, 1))
    assert (abs(posterior.predict() - least_squares) < spread).all()


def exposures():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "t": rng.uniform(5, 200, 200)})
    return frame.assign(y=rng.poisson(frame.t * np.exp(frame.x / 2 - 3)))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_an_offset_without_its_log_is_refused(family):
    with pytest.raises(ValueError, match=r"offset 't' runs from .*np\.log\(frame\['t'\]\)"):
        jbridge.fit(exposures(), "y", family, offset="t")
    with pytest.raises(ValueError, match=r"offset\(t\).*offset\(log\("):
        jbridge.fit_formula("y ~ x + offset(t)", exposures(), family)


class Posed(Exception):
    pass


def test_offsets_on_the_scale_of_the_predictor_are_not(monkeypatch):
    def stop(problem, **_):
        raise Posed

    monkeypatch.setattr("jbridge._src.fit.setup.without_aliases", stop)
    frame, wide = exposures(), np.linspace(0, 30, 200)
    counts = np.random.default_rng(1).poisson(np.exp(wide - 5))
    for y, family, offset in [
        (frame.y, "poisson", np.log(frame.t) + 500),
        (counts, "poisson", wide + 40),
        (frame.y, "poisson", np.log(frame.t) + 100 + 20 * frame.x),  # which x makes up for
        (frame.y, "gaussian", frame.t),
    ]:
        with pytest.raises(Posed):
            jbridge.fit(frame[["x"]], y, family, offset=offset)
