"""`jbridge.fit_formula`."""

from collections.abc import Mapping
from typing import Any

from jbridge._src.core.family import Family
from jbridge._src.fit.fit import fit
from jbridge._src.posterior.posterior import Posterior, carries_draws
from jbridge._src.tables.formulas.expressions import callers_names
from jbridge._src.tables.origin import FormulaCall


@carries_draws
def fit_formula(
    formula: str,
    frame: Any,
    family: str | Family = "gaussian",
    *,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> Posterior:
    """`fit`, for a formula in formulaic's language, such as "log(y) ~ bs(age, df=5) + dose * site".

    What it takes from these rows, such as a spline's knots or `x.mean()`, is remembered, and new
    rows are frames with the same variables. A factor, or a product of factors, is shrunk as in
    `fit`, and a number times a factor has a slope for every level, so no result depends on their
    order. docs/formulas.md lists its operators and functions.

    Args:
        formula: It is run as Python code, so pass only one that you trust. `0 +` removes the
            intercept, a dot stands for all the other columns, `C(x)` makes x a factor, and
            arithmetic goes inside `I()`. R's `offset()`, `Surv()` and `cbind()` work too.
        frame: A pandas, Polars or PyArrow table, or a dict of columns.
        family: As in `fit`.
        context: The functions and numbers that the formula may use. By default the caller's.
        **options: Those of `fit`. `weights`, `offset` and the like may name columns, and
            `unshrunk` and a block of the prior may name a whole term.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> frame = {"dose": rng.uniform(1, 9, 200), "site": rng.choice(["east", "west"], 200)}
        >>> frame["y"] = 2 * np.log(frame["dose"]) + rng.normal(size=200) / 10
        >>> posterior = jbridge.fit_formula("y ~ log(dose) + site", frame)
        >>> posterior.names
        ('log(dose)', 'site[west]')
        >>> print(posterior.predict({"dose": np.e, "site": "east"}).round(1))
        [2.]
    """
    call = FormulaCall(formula, callers_names() if context is None else context)
    return fit(frame, call, family, **options)  # type: ignore[arg-type]
