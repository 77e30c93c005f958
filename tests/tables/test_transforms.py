"""Each of formulaic's transforms is right, against SciPy or NumPy, or is withdrawn."""

import numpy as np
import pytest
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline, CubicSpline

from jbridge._src.tables.formulas import transforms
from tests.tables.common import design, read, survey

F = survey()
X, NEW = F.x.to_numpy(), np.array([0.25, 7.0, 20.0, 33.0, 52.0])


def b_splines(inner, fitted=X, degree=3):
    knots = np.r_[[fitted.min()] * (degree + 1), inner, [fitted.max()] * (degree + 1)]
    return lambda x: BSpline.design_matrix(x, knots, degree, extrapolate=True).toarray()[:, 1:]


def natural(x):
    knots = np.quantile(np.unique(X), [0, 1 / 3, 2 / 3, 1])
    curves, inside = CubicSpline(knots, np.eye(4), bc_type="natural"), x.clip(X.min(), X.max())
    return curves(inside) + curves(inside, 1) * (x - inside)[:, None]


def orthogonal(x):
    r = np.linalg.qr(np.vander(X, 3, increasing=True))[1]
    return (np.vander(x, 3, increasing=True) @ np.linalg.inv(r) * np.sign(np.diag(r)))[:, 1:]


RIGHT = {
    "log(x)": np.log,
    "log10(x)": np.log10,
    "log2(x)": np.log2,
    "exp(x)": np.exp,
    "exp2(x)": lambda x: 2**x,
    "exp10(x)": lambda x: 10**x,
    "I(x)": lambda x: x,
    "Q('x')": lambda x: x,
    "np.cbrt(x)": np.cbrt,
    "center(x)": lambda x: x - X.mean(),
    "scale(x)": lambda x: (x - X.mean()) / X.std(ddof=1),
    "standardize(x)": lambda x: (x - X.mean()) / X.std(),
    "poly(x, 2)": orthogonal,
    "poly(x, 2, raw=TRUE)": lambda x: np.c_[x, x**2],
    "bs(x, df=5)": b_splines(np.quantile(X, [1 / 3, 2 / 3])),
    "bs(x, knots=c(30, 10), degree=2)": b_splines([10, 30], degree=2),
    "bs(x, knots=x.quantile([0.5]))": b_splines([np.median(X)]),
    "cr(x, df=4)": natural,
    "cs(x, df=4)": natural,
    "cc(x, knots=[10, 30], lower_bound=0, upper_bound=51)": CubicSpline(
        [0, 10, 30, 51], np.eye(3)[[0, 1, 2, 0]], bc_type="periodic"
    ),
    "C(x > 25)": lambda x: x > 25,
}


def test_every_transform_has_been_read():
    tested = {term.replace(".", "(").partition("(")[0] for term in RIGHT}
    assert TRANSFORMS.keys() <= tested | transforms.WITHDRAWN.keys()


@pytest.mark.parametrize("term", RIGHT)
def test_a_transform_is_right_in_and_beyond_the_fitted_range(term):
    data = read(f"y ~ {term}", F)
    for found, x in ((data.X, X), (design(data, {"x": NEW}), NEW)):
        np.testing.assert_allclose(found, np.reshape(RIGHT[term](x), (len(x), -1)), atol=1e-9)


def test_ns_spans_the_natural_splines_with_knots_at_quantiles():
    data, knots = read("y ~ ns(x, 3)", F), np.quantile(X, [0, 1 / 3, 2 / 3, 1])
    curves = CubicSpline(knots, np.eye(4), bc_type="natural")(X)
    basis = np.c_[np.ones(len(X)), data.X]
    assert basis.shape == curves.shape
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, curves)[0], curves, atol=1e-9)
    np.testing.assert_allclose(design(data, F[:2]), data.X[:2])


def test_ties_do_not_put_a_knot_on_the_boundary():
    x = np.maximum(X, 30)
    data, splines = read("y ~ bs(x, df=4)", F.assign(x=x)), b_splines([np.median(np.unique(x))], x)
    np.testing.assert_allclose(design(data, {"x": NEW}), splines(NEW), atol=1e-9)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x)", "Add the lagged column"),
        ("hashed(site, 2)", r"Write C\(x\)"),
        ("C(site, Treatment('west'))", "no contrasts"),
        ("C(site, contr.sum)", "no contrasts"),
        ("C(site, levels=['west'])", "no contrasts"),
        ("cr(x, df=2)", "straight line"),
        ("cc(x, df=4)", "period must be given"),
        ("cc(x, df=2, lower_bound=0, upper_bound=51)", "df=3 or more"),
        ("bs(x, knots=[10, 99])", "strictly between"),
        ("poly(treated, 2)", "below the 2 distinct values"),
    ],
)
def test_a_transform_that_would_be_wrong_is_refused(term, message):
    with pytest.raises(ValueError, match=message):
        read(f"y ~ {term}", F)
