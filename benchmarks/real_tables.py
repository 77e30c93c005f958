"""Mixed, censored and zero-inflated models beside NumPyro's NUTS; and what imputing costs.

Both samplers get the same standardised table and the same priors. NUTS has the random effects in
whichever form is faster, centred or not, and its four chains run in turn in one compiled program.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jbridge
from benchmarks import measure
from experiments import datasets
from jbridge._src.posterior.diagnostics import diagnose
from jbridge.priors import Bridge, RandomEffects

WARMUP, SAMPLES, SLAB = 500, 2000, 2.5
NU = jbridge.Gamma(1.0, 0.1)


class Workload(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    options: dict[str, Any]
    peers: list[Callable[[], None]]


def _flat(name: str, shape: tuple[int, ...] = ()) -> jax.Array:
    import numpyro
    from numpyro import distributions as dist

    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def _bridge(shape: tuple[int, ...], slab: float) -> jax.Array:
    import numpyro

    nu, beta = (
        numpyro.sample("nu", numpyro.distributions.Gamma(NU.shape, NU.rate)),
        _flat("beta", shape),
    )
    numpyro.factor(
        "bridge", (2 * jnp.log(nu) - nu * abs(beta) ** 0.5 - (beta / slab) ** 2 / 2).sum()
    )
    return beta


def sleepstudy(frame: Any) -> Workload:
    days, y = (datasets.standardize(frame[x].to_numpy(float)) for x in ("Days", "Reaction"))
    subject = np.unique(frame["Subject"], return_inverse=True)[1]

    def peer(is_centred: bool) -> None:
        import numpyro
        from numpyro import distributions as dist

        sd = numpyro.sample("sd_subject", dist.Exponential(0.5).expand([2]))
        rho = numpyro.sample("correlation_subject", dist.Uniform(-1, 1))
        root = sd[:, None] * jnp.array([[1, 0], [rho, jnp.sqrt(1 - rho**2)]])
        if is_centred:
            effects = numpyro.sample(
                "effects", dist.MultivariateNormal(scale_tril=root).expand([18])
            )
        else:
            white = numpyro.sample("_white", dist.Normal().expand([18, 2]))
            effects = numpyro.deterministic("effects", white @ root.T)
        slopes = _bridge((1,), np.inf) + effects[subject, 1]
        eta = _flat("intercept") + effects[subject, 0] + slopes * days
        sigma2 = numpyro.deterministic("sigma2", jnp.exp(_flat("_log_sigma2")))
        numpyro.sample("y", dist.Normal(eta, sigma2**0.5), obs=y)

    levels, effects = np.eye(18)[subject], RandomEffects(2, sd=jbridge.Gamma(1.0, 0.5))
    prior = {"subject": (slice(1, None), effects), "days": ([0], Bridge(0.5, NU))}
    peers = [functools.partial(peer, x) for x in (True, False)]
    return Workload(np.c_[days, levels, levels * days[:, None]], y, {"prior": prior}, peers)


def lung(frame: Any) -> Workload:
    frame = frame.drop(columns="inst").dropna()
    X = datasets.standardize(frame.drop(columns=["time", "status"]).to_numpy(float))
    times, event = frame["time"].to_numpy(float), frame["status"].to_numpy() - 1

    def peer() -> None:
        import numpyro

        shape = numpyro.sample("shape", numpyro.distributions.LogNormal(0, 1.5))
        scaled = shape * (np.log(times) - _flat("intercept") - X @ _bridge(X.shape[1:], SLAB))
        numpyro.factor("y", (event * (jnp.log(shape) + scaled) - jnp.exp(scaled)).sum())

    return Workload(X, times, {"family": "weibull", "event": event, "nu": NU, "slab": SLAB}, [peer])


def biochemists(frame: Any, counts: str) -> Workload:
    coded = frame.assign(fem=frame["fem"] == "Women", mar=frame["mar"] == "Married")
    X, y = datasets.standardize(coded.drop(columns="art").to_numpy(float)), frame["art"].to_numpy()

    def peer() -> None:
        import numpyro
        from numpyro import distributions as dist

        intercept, width = (
            _flat("intercept", (2,)),
            jbridge.families.ZeroInflatedPoisson.flat_widths[1],
        )
        numpyro.factor("zeros", -((intercept[1] / width) ** 2) / 2)
        count, zero = (X @ _bridge((X.shape[1], 2), SLAB) + intercept).T
        law: Any = dist.Poisson(jnp.exp(count))
        if counts != "poisson":
            law = dist.NegativeBinomial2(
                jnp.exp(count), numpyro.sample("concentration", dist.LogNormal(1, 3))
            )
        numpyro.sample("y", dist.ZeroInflatedDistribution(law, gate_logits=zero), obs=y)

    return Workload(X, y, {"family": f"zero_inflated_{counts}", "nu": NU, "slab": SLAB}, [peer])


def nuts(model: Callable[[], None]) -> measure.Contender:
    from numpyro.infer import MCMC, NUTS

    def chain(key: jax.Array) -> dict[str, jax.Array]:
        mcmc = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=SAMPLES, progress_bar=False)
        mcmc.run(key)
        return {name: x for name, x in mcmc.get_samples().items() if name[0] != "_"}

    def keys(seed: int) -> jax.Array:
        return jax.random.split(jax.random.key(seed), 4)

    program = jax.jit(lambda keys: jax.lax.map(chain, keys)).lower(keys(0)).compile()
    return lambda seed: measure.timed(lambda: jax.device_get(program(keys(seed))))


def worst_rate(timing: measure.Timing, names: list[str]) -> float:
    """The least bulk or tail ESS a second."""
    columns = [x.reshape(*x.shape[:2], -1) for name, x in timing.draws.items() if name in names]
    draws = np.moveaxis(np.concatenate(columns, axis=-1), -1, 0)
    found = diagnose(draws[np.ptp(draws, axis=(1, 2)) > 0])
    return (
        min(found["ess_bulk"].min(), found["ess_tail"].min()) * 4 / draws.shape[1] / timing.seconds
    )


def against_nuts(name: str, workload: Workload) -> list[Any]:
    options = {"sampler": "auto", "intercept": True} | workload.options
    contenders: dict[str, Any] = {"ours": measure.Fit(*workload[:2], SAMPLES, WARMUP, **options)}
    contenders |= {f"peer {i}": nuts(model) for i, model in enumerate(workload.peers)}
    ours, *peers = measure.race(contenders, WARMUP, rounds=2, bulk=False).values()
    first = ours.draws["beta"][:, :, : peers[0].draws["beta"].shape[2]], peers[0].draws["beta"]
    gap = abs(first[0].mean((0, 1)) - first[1].mean((0, 1))) / first[0].std((0, 1))
    row: list[Any] = [name, ours.microseconds_per_sweep, gap.max()]
    for names in (["beta", "effects", "intercept"], [*ours.draws, *peers[0].draws]):
        rate, best = worst_rate(ours, names), max(worst_rate(x, names) for x in peers)
        row += rate, best, rate / best
    return row


def imputing() -> Iterator[list[Any]]:
    """With a tenth of the entries missing at random."""
    for family, rows, columns in [
        ("gaussian", 500, 10),
        ("gaussian", 500, 100),
        ("gaussian", 100, 1000),
        ("logistic", 1000, 10),
        ("logistic", 1000, 100),
        ("poisson", 1000, 10),
    ]:
        rng = np.random.default_rng(0)
        X = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
        eta = X[:, :4] @ [0.5, -0.5, 0.3, -0.3]
        outcomes = (
            eta + rng.normal(size=rows),
            rng.logistic(size=rows) < eta,
            rng.poisson(np.exp(eta)),
        )
        y = outcomes[["gaussian", "logistic", "poisson"].index(family)]
        options = {"family": family, "sampler": "auto", "intercept": True, "standardize": True}
        fit = functools.partial(measure.Fit, y=y, num_samples=500, num_warmup=200, **options)
        gappy = np.where(rng.random(X.shape) < 0.1, np.nan, X)
        both = {"plain": fit(X), "imputed": fit(gappy, missing="impute")}
        plain, imputed = (
            x.microseconds_per_sweep for x in measure.race(both, 200, 2, False).values()
        )
        yield [f"{family}, {rows:,} × {columns:,}", plain, imputed, imputed / plain]


def main() -> None:
    workloads: dict[str, Callable[[Any], Workload]] = {"sleepstudy": sleepstudy, "lung": lung}
    for counts in ("poisson", "negative_binomial"):
        workloads[f"biochemists_{counts}"] = functools.partial(biochemists, counts=counts)
    parser = measure.parser(__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(workloads)}, imputing")
    arguments = parser.parse_args()
    parts = arguments.parts or [*workloads, "imputing"]
    measure.one_core()
    measure.describe_machine()
    jax.config.update("jax_enable_x64", True)
    rows = (
        against_nuts(
            name, workloads[name](datasets.frame(name.partition("_")[0], arguments.data_dir))
        )
        for name in parts
        if name != "imputing"
    )
    rates = "ESS/s, worst coefficient", "NUTS's", "Ratio", "Worst of all", "NUTS's", "Ratio"
    measure.print_table(["Data", "µs a sweep", "Gap in means, sds", *rates], rows)
    if "imputing" in parts:
        measure.print_table(["Model", "µs a plain sweep", "Imputing", "Ratio"], imputing())


if __name__ == "__main__":
    main()
