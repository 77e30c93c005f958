"""The runs that `freeze.py` saves, and the data and code that opening them needs.

Frozen files depend on what is here. Add to it, but change nothing that a release has used.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse

import jbridge
from jbridge import moves
from jbridge.priors import Bridge, Horseshoe, Penalty


def log_normal(x):
    return -jnp.log(x) - jnp.log(x) ** 2 / 2


def double_pareto(t):
    return 3 * jnp.log1p(t)


def gamma_log_likelihood(eta, y, shape):
    return jax.scipy.stats.gamma.logpdf(y, shape, scale=jnp.exp(eta) / shape)


def squash(x):
    return np.tanh(x)


class SechErrors(jbridge.Family):
    row_keywords: ClassVar = {"stretch": 1.0}

    def parameters(self):
        return (jbridge.Parameter("spread", support="positive"),)

    def log_prior(self, position):
        return log_normal(position["spread"])

    def log_likelihood(self, eta, y, values):
        spread = values["spread"] * values["stretch"]
        return -jnp.logaddexp((y - eta) / spread, (eta - y) / spread) - jnp.log(jnp.pi * spread / 2)

    def mean(self, eta, values):
        return eta

    def simulate(self, rng, eta, values):
        noise = np.log(np.tan(np.pi * rng.random(np.shape(eta)) / 2))
        return eta + values["spread"] * values["stretch"] * noise


class Ridge(jbridge.Prior):
    typical_width: float = 1.0

    def parameters(self):
        return (jbridge.Parameter("width", support="positive"),)

    def log_prior(self, position):
        return log_normal(position["width"] / self.typical_width)

    def log_density(self, beta, position):
        return jax.scipy.stats.norm.logpdf(beta, scale=position["width"])

    def draw_precision(self, key, beta, position):
        return jnp.ones_like(beta) / position["width"] ** 2


class Stride(jbridge.Move):
    """A walk along a direction that warm-up learns, so it has a memory and a step size."""

    step_size: float = 0.1
    target_acceptance: float = 0.3

    def init(self, position, model):
        return {"direction": jnp.ones_like(position["beta"])}

    def learn(self, state, info, model, done, total):
        direction = 0.9 * state.memory["direction"] + 0.1 * state.position["beta"]
        return state._replace(memory={"direction": direction})

    def step(self, key, state, model):
        old, (amount, test) = state.position, jax.random.uniform(key, (2,))
        jump = state.step_size[self.name] * (2 * amount - 1) * state.memory["direction"]
        new = old | {"beta": old["beta"] + jump}
        log_ratio = jbridge.logdensity(model, new) - jbridge.logdensity(model, old)
        chance = jnp.exp(jnp.minimum(log_ratio, 0))
        position = jax.tree.map(lambda a, b: jnp.where(test < chance, a, b), new, old)
        return state._replace(position=position), jbridge.Info(acceptance_rate={self.name: chance})


def _tables():
    random = np.random.RandomState(0)  # unlike Generator's, its stream never changes
    X = random.standard_normal((30, 3)) * [1, 0.1, 10] + [0, 5, -20]
    y = 2 * X[:, 0] - 0.1 * X[:, 2] + random.standard_normal(30)
    frame = pd.DataFrame({"dose": X[:, 0], "site": random.choice(["north", "east", "west"], 30)})
    sparse = scipy.sparse.csr_array(X * (random.rand(30, 3) < 0.5))
    return X, y, frame, sparse, random.standard_normal((6, 20))


X, Y, FRAME, SPARSE, WIDE = _tables()
LABELS = np.where(np.median(Y) < Y, "well", "ill")


def _study():
    random, row = np.random.RandomState(1), np.arange(30)
    grade = np.array(["low", "mid", "high"])[np.digitize(Y + random.normal(0, 2, 30), [1.5, 4])]
    time = 1 + random.exponential(np.exp(-X[:, 0] / 2)).round(1)  # with ties
    return FRAME.assign(
        age=70 + X[:, 2],
        mass=np.where(row % 13 == 11, np.nan, X[:, 1]),
        sex=np.where(row % 2, "f", "m"),
        ward=np.where(row == 29, "annex", np.where(row % 3, "upper", "lower")),
        clinic=[f"c{i % 6}" for i in row],
        rare=1.0 * (row % 20 == 2),
        y=Y,
        health=np.where(Y + random.normal(0, 2, 30) > 2.5, "well", "ill"),
        grade=pd.Categorical(grade, ["low", "mid", "high"], ordered=True),
        tries=3 + row % 3,
        hits=random.binomial(3 + row % 3, 1 / (1 + np.exp(-X[:, 0]))),
        count=random.negative_binomial(3, 3 / (3 + np.exp(1 + X[:, 0] / 2))),
        exposure=random.uniform(-0.5, 0.5, 30),
        accuracy=random.uniform(0.5, 4, 30),
        copies=np.where((row == 1) | (row == 29), 0, 1 + row % 2),
        time=time,
        start=np.where(row % 4, 0, time - 0.55),
        died=1 * (row % 5 != 3),
    )


STUDY = _study()
NOISE = np.random.RandomState(2).standard_normal((12, 700))
SIGNAL = 5 * NOISE[:, 0] + NOISE[:, -1]


class Case(NamedTuple):
    table: Any
    y: Any  # or a formula
    options: dict[str, Any]
    code: tuple[str, ...] = ()  # those of the options that `load` must be given again

    @property
    def is_formula(self):
        return isinstance(self.y, str) and "~" in self.y

    def fit(self, **lengths):
        if self.is_formula:
            return jbridge.fit_formula(self.y, self.table, **(lengths | self.options))
        return jbridge.fit(self.table, self.y, **(lengths | self.options))

    def load(self, path):
        code = {name: self.options[name] for name in self.code}
        return jbridge.load(path, **code, **({"formula": self.y} if self.is_formula else {}))


def _case(columns, y, family, code=(), **options):
    """Of these columns of the study, and any that y and the options name."""
    named = [x for x in (y, *options.values()) if isinstance(x, str) and x in STUDY]
    table = STUDY[[*columns.split(), *named]]
    return Case(table, y, {"family": family, **options}, code)


_SMALL = {"solver": "cholesky", "num_chains": 1, "num_samples": 4}
CASES = {
    "formula": _case(
        "y age dose mass site sex",
        "y ~ bs(age, df=4) + center(dose):site + site:sex + squash(scale(mass))",
        "gaussian",
        precision="accuracy",
        missing="drop",
        nu=jbridge.R2(1, 2),
        context={"squash": squash},
        code=("context",),
    ),
    "student_t": _case(
        "dose age ward",
        "y",
        "student_t",
        weights="copies",
        prior=Horseshoe(relative_scale={"dose": 3.0}),
    ),
    "quantile": _case(
        "dose age site rare", "y", "quantile", quantile=0.8, alpha=jbridge.Beta(2, 2), thin=2
    ),
    "omega": _case(
        "dose age site",
        "y",
        "exponential_power",
        power=1.5,
        tau=0.1,
        sampler="triangle",
        record=("omega",),
    ),
    "logistic": _case("dose age site rare", "health", "logistic", unshrunk=["age"], positive="ill"),
    "probit": _case(
        "dose age site", "hits", "probit", trials="tries", prior=Bridge(groups="factors")
    ),
    "multinomial": _case("dose age sex", "grade", "multinomial"),
    "each_class": Case(
        NOISE[:, :14], np.arange(12) % 3, {"family": "multinomial", "solver": "wide"}
    ),
    "ordinal": _case(
        "dose age clinic",
        "grade",
        "ordinal",
        prior={"clinics": ("clinic", Bridge(alpha=2)), "others": (None, Horseshoe())},
    ),
    "poisson": _case(
        "dose age site rare",
        "count",
        "poisson",
        offset="exposure",
        unshrunk=["site[west]", "rare"],
        prior=Bridge(relative_scale={"dose": 2.0}),
    ),
    "negative_binomial": _case(
        "dose age",
        "count",
        "negative_binomial",
        prior=Penalty(double_pareto, log_normal),
        code=("prior",),
    ),
    "cox": _case("dose age site", "time", "cox", event="died", entry="start", strata="sex"),
    "wide": Case(NOISE[:, :20], SIGNAL, {"solver": "wide"}),
    # These two are about the smallest for which "auto" picks the move, with Rescaling before it.
    "nested": Case(NOISE[:, :50], SIGNAL, {"prior": Horseshoe(), **_SMALL}),
    # Its fit is so nearly exact that warm-up turns the fallback on.
    "blocks": Case(NOISE[:4], SIGNAL[:4], {"nu": jbridge.Gamma(1, 0.1), **_SMALL}),
    "sweep": _case(
        "dose age clinic",
        "y",
        "gaussian",
        prior={"clinics": ("clinic", Bridge(alpha=2))},
        sampler=jbridge.sweep(
            moves.Hyperparameters(), moves.Blocks(size=4), moves.RandomWalk("beta"), name="mine"
        ),
    ),
    "own": _case(
        "dose age site",
        "y",
        SechErrors(),
        stretch="accuracy",
        prior=Ridge(2.0),
        sampler=jbridge.sweep(*jbridge.tuned.moves, Stride()),
        code=("family", "prior", "sampler"),
    ),
    "from_function": _case(
        "dose age",
        "time",
        jbridge.families.from_log_likelihood(
            gamma_log_likelihood,
            parameters=[jbridge.Parameter("shape", support="positive")],
            log_prior=lambda shape: log_normal(shape),
            mean=lambda eta, shape: jnp.exp(eta),
            simulate=lambda rng, eta, shape: rng.gamma(shape, np.exp(eta) / shape),
        ),
        code=("family",),
    ),
}

# Each estimator's class, its table and y, and its parameters.
ESTIMATORS = {
    "regressor": ("BridgeRegressor", STUDY[["dose", "age", "rare"]], Y, {}),
    "classifier": ("BridgeClassifier", SPARSE, LABELS, {"solver": "cg"}),
}
TABLES = {name: x.table for name, x in CASES.items()} | {x: ESTIMATORS[x][1] for x in ESTIMATORS}
PICKLED = "formula", "own"  # whose pickles, unlike their files, carry code


def logistic_model():
    """With nothing left to a default, since a model is built again and not saved."""
    priors = {"alpha": 0.5, "nu": jbridge.Gamma(2, 2), "slab": 2.5, "intercept": False}
    return jbridge.model(NOISE[:, :3], 1.0 * (SIGNAL > 0), "logistic", **priors)
