"""`fit(checkpoint=)`, and the default fit that runs longer by itself."""

import contextlib
import io
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jbridge
from examples.own_family import LogisticErrors
from examples.own_prior import StudentPrior
from jbridge import MixingWarning
from jbridge._src.io import archive, checkpoint
from jbridge._src.posterior import mixing
from jbridge._src.runs import running
from jbridge._src.sampling import runner
from jbridge.sklearn import BridgeRegressor
from tests.workflow.common import NAMES, assert_same_draws, clinic, fitted, simulate

pytestmark = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")

X, Y = simulate()
ROOT = Path(__file__).parents[2]


class Tally(jbridge.Move):
    """It counts something on every sweep, so that none can be lost unseen."""

    def step(self, key, state, model):
        return state, jbridge.Info(counts={"ticks": state.sweep % 3})


# With tuned step sizes, counts, and a solver's residual.
TALLIED = {
    "alpha": jbridge.Beta(1, 1),
    "sampler": jbridge.sweep(*jbridge.stable.moves, Tally()),
    "solver": "cg",
    "num_chains": 2,
}
OWN = {"family": LogisticErrors(), "prior": StudentPrior(), "num_chains": 1}
SHORT = {"num_warmup": 45, "num_samples": 3, "thin": 25}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@contextlib.contextmanager
def rounds_of(length):
    original = runner._next_round
    with mock.patch.object(runner, "_next_round", lambda x, _, *rest: original(x, length, *rest)):
        yield


def every_save(path, *arguments, **keywords):
    """The fit, and a copy of what a kill after each of its rounds would have left."""
    copies, write = [], archive.write

    def copying(*saved):
        write(*saved)
        copies.append(shutil.copy(path, path.with_name(f"{len(copies)}.npz")))

    with (
        mock.patch.multiple(checkpoint, _MIN_SECONDS=0, _MAX_SHARE=np.inf),
        mock.patch.object(archive, "write", copying),
    ):
        return jbridge.fit(*arguments, **keywords, checkpoint=path), copies


def sweeps_in(path):
    return archive.read(path)[0]["checkpoint"]["sweeps"]


def mixes_at(thin):
    return mock.patch.object(
        sys.modules["jbridge._src.fit.fit"], "has_mixed", lambda x: x.schedule.thin >= thin
    )


def never_samples():
    return mock.patch.object(runner, "run_chains", side_effect=AssertionError)


def test_info_covers_every_sweep_however_the_rounds_fall():
    with rounds_of(1000):
        whole = jbridge.fit(X, Y, **TALLIED, **SHORT)
    with rounds_of(7):
        assert_same_draws(jbridge.fit(X, Y, **TALLIED, **SHORT), whole)
    assert whole.info.keys() > {"residual", "ticks"}
    assert (whole.info["ticks"] == (np.arange(45, 120) % 3).reshape(3, 25).sum(axis=1)).all()


@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [((X, Y), TALLIED), ((*simulate("logistic"), "logistic"), {}), (clinic(), {}), ((X, Y), OWN)],
    ids=["tuners and counts", "memory", "factors", "own code"],
)
def test_a_fit_goes_on_from_any_round_to_the_draws_of_an_unbroken_one(arguments, keywords, path):
    keywords = keywords | SHORT
    whole = jbridge.fit(*arguments, **keywords)
    with rounds_of(15):
        saved, copies = every_save(path, *arguments, **keywords)
    assert_same_draws(saved, whole)
    # At the start, in warm-up and at its end, between draws and on them, at the end and finished.
    assert list(map(sweeps_in, copies)) == [0, 15, 30, 45, 60, 70, 85, 95, 110, 120, 120]
    code = {name: keywords.get(name) for name in ("family", "prior", "sampler")}
    with pytest.raises(ValueError, match="no draws yet"):
        jbridge.load(copies[2], **code)
    assert_same_draws(jbridge.load(copies[6], **code).extend(2), whole)
    for copy in copies:
        assert_same_draws(
            jbridge.fit(*arguments, **keywords, checkpoint=copy, num_workers=1), whole
        )
        assert_same_draws(jbridge.load(copy), whole)
    assert sorted(path.parent.iterdir()) == sorted([path, *copies])


def test_it_goes_on_from_the_saved_state_and_does_not_start_again(path):
    with rounds_of(15):
        copies = every_save(path, X, Y, **SHORT)[1]
    with mock.patch.object(runner, "_next_round", wraps=runner._next_round) as rounds:
        jbridge.fit(X, Y, **SHORT, checkpoint=copies[2])
    assert rounds.call_args_list[0].args[0] == 30


def test_a_lengthened_fit_is_the_fit_with_that_thin_even_if_it_is_broken(path):
    whole = jbridge.fit(X, Y, **TALLIED, thin=4)
    with mixes_at(4), rounds_of(601):
        lengthened, copies = every_save(path, X, Y, **TALLIED)
        assert_same_draws(lengthened, whole)
        assert {jbridge.load(each).thin for each in copies[1:]} == {1, 2, 4}
        for copy in copies:
            resumed = jbridge.fit(X, Y, **TALLIED, checkpoint=copy)
            assert_same_draws(resumed, whole)
            assert resumed.thin == 4
    assert_same_draws(lengthened.extend(5), whole.extend(5))


class Sticky(jbridge.Move):
    """A new draw every 200 sweeps, so that a fit has 20 effective draws for each `thin`."""

    def step(self, key, state, model):
        beta = state.position["beta"]
        beta = jnp.where(state.sweep % 200 == 0, jax.random.normal(key, beta.shape), beta)
        return state._replace(position={"beta": beta}), jbridge.Info()


def test_a_slow_fit_runs_until_it_has_mixed_and_no_longer():
    keywords = {"sampler": jbridge.sweep(Sticky()), "tau": 1, "sigma2": 1, "intercept": False}
    with warnings.catch_warnings(action="error"):
        posterior = jbridge.fit(X, Y, **keywords)
    assert posterior.thin in (8, 16) and posterior.draws["beta"].shape == (4, 1000, 4)
    assert_same_draws(posterior, jbridge.fit(X, Y, **keywords, thin=posterior.thin))
    with pytest.warns(MixingWarning, match="Run longer") as caught:
        shorter = jbridge.fit(X, Y, **keywords, thin=posterior.thin // 2)
    # The warning quotes the summary.
    message = str(caught[0].message)
    row = shorter.summary()[message.split("'")[1]]
    ess = min(row["ess_bulk"], row["ess_tail"])
    assert f"{ess:.0f} effective draws and an R-hat of {row['r_hat']:.2f}" in message
    assert fitted().thin == 1


def test_chains_that_differ_only_in_spread_have_not_mixed(no_sampler):
    posterior = jbridge.fit(X, Y)
    assert mixing.has_mixed(posterior._record)
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    posterior.draws["beta"][..., 1] = noise * [[1], [1], [1], [4]]
    assert posterior.summary()["x1"]["r_hat"] > 1.05
    assert not mixing.has_mixed(posterior._record)


def test_only_a_fit_with_no_length_given_runs_longer(monkeypatch, path):
    monkeypatch.setattr(mixing, "MIN_ESS", 10**6)
    monkeypatch.setattr(mixing, "_SUSPECT_ESS", 10**6)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    for _ in range(2):  # the second time, from the finished file
        with pytest.warns(MixingWarning, match="even in 16 times.*Failing that") as caught:
            assert jbridge.fit(X, Y, progress=True, checkpoint=path).thin == 16
        assert len(caught) == 1
    assert "16500/16500" in sys.stderr.getvalue() and sys.stderr.getvalue().count("\n") == 1
    for length in ({"num_samples": 1000}, {"num_warmup": 500}, {"thin": 1}):
        with pytest.warns(MixingWarning, match="Run longer"):
            posterior = jbridge.fit(X, Y, **length)
        assert posterior.thin == 1
    assert posterior.extend(1000).thin == 1
    assert BridgeRegressor().fit(X, Y).posterior_.thin == 16
    assert BridgeRegressor(thin=1).fit(X, Y).posterior_.thin == 1


@pytest.mark.parametrize(("sweeps", "num_draws"), [(200, 0), (1900, 700)])
def test_ctrl_c_saves_in_warm_up_and_while_lengthening(sweeps, num_draws, path):
    def press(done, total):
        if done == sweeps:
            raise KeyboardInterrupt

    whole = jbridge.fit(X, Y, thin=2)
    bar = mock.patch.object(running, "progress_bar", lambda *_: contextlib.nullcontext(press))
    with mixes_at(2):
        with bar, rounds_of(100), pytest.raises(KeyboardInterrupt) as caught:
            jbridge.fit(X, Y, checkpoint=path)
        assert sweeps_in(path) == sweeps
        if num_draws:
            assert_same_draws(caught.value.posterior.extend(1000 - num_draws), whole)
        else:
            assert caught.value.posterior is None
        assert_same_draws(jbridge.fit(X, Y, checkpoint=path), whole)


@pytest.mark.parametrize("cost", [0.01, 3.0, 200.0])
def test_saving_takes_under_a_twentieth_of_the_time(cost, path, monkeypatch):
    now, saves = [0.0], []

    def save(*_):
        now[0] += cost
        saves.append(now[0])

    monkeypatch.setattr(checkpoint, "time", mock.Mock(monotonic=lambda: now[0]))

    def pack(*_):  # which compiles a user's code, once
        now[0] += 30

    monkeypatch.setattr(checkpoint._Saver, "save", save)
    monkeypatch.setattr(checkpoint, "_pack", pack)
    saver, latest = checkpoint._Saver(path, {}, 0, None), runner.Round(0, {}, {}, None, None)
    while now[0] < 20_000:
        now[0] += 0.25
        saver.on_round(latest, lambda: None)
    assert len(saves) * cost < 0.05 * now[0]
    assert np.diff(saves).max() < 2 * max(5, 25 * cost)


def penalty(t):
    return 3 * jnp.log1p(t)


CALL = {"X": X, "y": Y, "names": NAMES, "penalty": penalty, "tau": 0.1, "num_samples": 50}
CHANGES = {
    "X has other values": {"X": X + 1e-6 * np.eye(200, 4)},
    "X has other values; y has": {"X": X[1:], "y": Y[1:]},
    "y has other values": {"y": Y[::-1]},
    "weights has other values": {"weights": 2},
    "offset has other values": {"offset": X[:, 0]},
    "precision has other values": {"precision": 2},
    "other names": {"names": NAMES[::-1]},
    r"family was gaussian\(\) and is now gaussian\(sigma2=2\)": {"sigma2": 2.0},
    r"tau=0.1\) and is now .*tau=0.2\)": {"tau": 0.2},
    "penalty gives other values": {"penalty": jnp.sqrt},
    "slab was not given and is now 3": {"slab": 3},
    r"unshrunk was \[\] and is now \[1\]": {"unshrunk": "age"},
    "intercept was True": {"intercept": False},
    "standardize was True": {"standardize": False},
    "seed was 0 and is now 1": {"seed": 1},
    "num_samples was 50 and is now 51": {"num_samples": 51},
    "num_samples was 50 and is now not given": {"num_samples": None},
    "num_warmup was 500": {"num_warmup": 5},
    "thin was 1": {"thin": 2},
    "num_chains was 4": {"num_chains": 2},
    "sampler was 'auto'": {"sampler": "triangle"},
    "solver was 'auto'": {"solver": "cholesky"},
    "record was": {"record": "omega"},
}


def test_another_calls_checkpoint_is_refused_and_the_same_calls_returns_at_once(no_sampler, path):
    first = jbridge.fit(**CALL, checkpoint=path)
    content = path.read_bytes()
    with never_samples():
        for message, change in CHANGES.items():
            with pytest.raises(FileExistsError, match=f"another call: .*{message}"):
                jbridge.fit(**CALL | change, checkpoint=path)
        rounded = {"X": np.nextafter(X, 0), "tau": np.float64(0.1), "thin": 1}
        for change in ({}, {"num_workers": 1, "progress": False}, rounded):
            assert_same_draws(jbridge.fit(**CALL | change, checkpoint=str(path)), first)
    assert path.read_bytes() == content and list(path.parent.iterdir()) == [path]


@pytest.mark.filterwarnings("ignore:Dropped 4")
def test_formulas_blocks_sparse_designs_and_gaps_are_recognised(no_sampler, tmp_path):
    frame = clinic()[0].assign(y=Y)
    holed = pd.DataFrame(np.where(np.eye(200, 4), np.nan, X))
    coded = pd.get_dummies(frame, drop_first=True, dtype=float)[["site_north", "site_west"]]
    named = {"names": ["site[north]", "site[west]"]}
    sparse = scipy.sparse.csr_array(X)

    def blocks(cut):
        priors = jbridge.priors
        return {"a": (slice(cut), priors.Horseshoe()), "b": (None, priors.Bridge())}

    pairs = [
        [(jbridge.fit_formula, (f"y ~ bs(dose, df={x}) + site", frame), {}) for x in (4, 5)],
        [(jbridge.fit, (X, Y), {"prior": blocks(x)}) for x in (1, 2)],
        [(jbridge.fit, (x, Y), {}) for x in (sparse, 2 * sparse)],
        [(jbridge.fit, (x, Y), {"missing": "drop"}) for x in (holed, holed + 1)],
        [(jbridge.fit, (frame[["site"]], Y), {}), (jbridge.fit, (coded.to_numpy(), Y), named)],
    ]
    for i, ((fit, arguments, keywords), (_, other, others)) in enumerate(pairs):
        first = fit(*arguments, **keywords, checkpoint=tmp_path / str(i))
        with never_samples():
            again = fit(*arguments, **keywords, checkpoint=tmp_path / str(i))
            with pytest.raises(FileExistsError, match="another call"):
                fit(*other, **others, checkpoint=tmp_path / str(i))
        assert_same_draws(again, first)
        assert again.priors.keys() == first.priors.keys()
        if fit is jbridge.fit_formula:
            np.testing.assert_array_equal(again.predict(frame), first.predict(frame))


def test_an_edited_prior_is_refused_though_its_name_and_fields_are_the_same(no_sampler, path):
    def log_density(self, beta, values):
        return 2 * StudentPrior.log_density(self, beta, values)

    edited = type("StudentPrior", (StudentPrior,), {"log_density": log_density})
    jbridge.fit(X, Y, prior=StudentPrior(), checkpoint=path)
    with pytest.raises(FileExistsError, match="another call: prior differs"):
        jbridge.fit(X, Y, prior=edited(), checkpoint=path)


def test_so_is_a_family_whose_default_slab_was_edited(no_sampler, path):
    first, second = (type("Errors", (LogisticErrors,), {"default_slab": x}) for x in (2.5, 9.0))
    jbridge.fit(X, Y, first(), checkpoint=path)
    with pytest.raises(FileExistsError, match="default slab has another width"):
        jbridge.fit(X, Y, second(), checkpoint=path)


def test_no_other_file_is_overwritten(no_sampler, tmp_path):
    jbridge.fit(X, Y, checkpoint=tmp_path / "cut").save(tmp_path / "saved")
    (tmp_path / "cut").write_bytes((tmp_path / "cut").read_bytes()[:-100])
    (tmp_path / "table").write_text("dose,y\n1,2\n")
    (tmp_path / "empty").touch()
    contents = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in contents:
        with never_samples(), pytest.raises(FileExistsError, match=f"{path.name} is .*left as it"):
            jbridge.fit(X, Y, checkpoint=path)
    assert contents == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_path_that_cannot_be_used_fails_before_sampling(path):
    with never_samples():
        with pytest.raises(FileNotFoundError, match="no folder"):
            jbridge.fit(X, Y, checkpoint=path / "run.npz")
        with pytest.raises(FileExistsError, match="not a regular file"):
            jbridge.fit(X, Y, checkpoint=path.parent)
        forbidden = mock.patch.object(os, "access", return_value=False)
        with forbidden, pytest.raises(PermissionError, match="read-only"):
            jbridge.fit(X, Y, checkpoint=path)
        with pytest.raises(TypeError, match="path of a file"):
            jbridge.fit(X, Y, checkpoint=True)
        with pytest.raises(TypeError, match="cross_validate takes no checkpoint"):
            jbridge.cross_validate(X, Y, checkpoint=path)
    assert not list(path.parent.iterdir())


def meanwhile(action):
    """It happens during the fit."""
    show = contextlib.nullcontext(lambda done, total: action())
    return mock.patch.object(running, "progress_bar", lambda *_: show)


def test_two_fits_cannot_share_a_path(no_sampler, path):
    def second():
        with pytest.raises(BlockingIOError, match="another fit is using it"):
            jbridge.fit(X, Y, checkpoint=path)

    with meanwhile(action := mock.Mock(side_effect=second)):
        first = jbridge.fit(X, Y, checkpoint=path)
    assert action.called
    assert_same_draws(jbridge.load(path), first)


def test_a_save_that_fails_loses_neither_the_run_nor_a_file(no_sampler, path):
    with meanwhile(lambda: path.write_text("notes")), pytest.warns(match="Something else has"):
        assert_same_draws(jbridge.fit(X, Y, checkpoint=path), jbridge.fit(X, Y))
    assert path.read_text() == "notes"
    path.unlink()
    full = mock.patch.object(archive, "write", side_effect=OSError(28, "No space left"))
    with full, pytest.warns(match="not saved, but the fit goes on. No space left"):
        jbridge.fit(X, Y, checkpoint=path)


KILLED = """
import sys
import jbridge
from jbridge._src.io import checkpoint
from jbridge._src.sampling import runner
from tests.workflow.common import simulate

# It spends most of its time saving, so that a kill is likely to land in a save.
checkpoint._MIN_SECONDS, checkpoint._MAX_SHARE, runner._ROUND_SECONDS = 0, 1e9, 0
jbridge.fit(*simulate(), alpha=jbridge.Beta(1, 1), thin=7, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such signals.")
def test_a_process_that_is_killed_again_and_again_ends_with_the_same_draws(path):
    keywords = {"alpha": jbridge.Beta(1, 1), "thin": 7}
    whole = jbridge.fit(X, Y, **keywords)
    for sweeps, how in ((100, signal.SIGKILL), (520, signal.SIGTERM), (600, signal.SIGKILL)):
        sweeps = max(sweeps, sweeps_in(path) + 1) if path.exists() else sweeps
        with subprocess.Popen([sys.executable, "-c", KILLED, path], cwd=ROOT) as child:
            try:
                while not (path.exists() and sweeps_in(path) >= sweeps):
                    assert child.poll() is None
                    time.sleep(0.05)
                with pytest.raises(BlockingIOError):
                    jbridge.fit(X, Y, **keywords, checkpoint=path)
            finally:
                child.send_signal(how)
        assert child.returncode == -how
    assert_same_draws(jbridge.fit(X, Y, **keywords, checkpoint=path), whole)
    assert list(path.parent.iterdir()) == [path]


HOST = """
import os, sys
import jax
import numpy as np
port, rank, path = sys.argv[1:]
jax.distributed.initialize(f"127.0.0.1:{port}", 2, int(rank))
import jbridge
from jbridge._src.io import archive
from jbridge._src.runs import running
from tests.workflow.common import assert_same_draws, simulate
from unittest import mock

mesh = jax.make_mesh((2,), ("chain",))
def fit(**keywords):
    return jbridge.fit(*simulate(), num_samples=2000, sampler="stable", mesh=mesh, **keywords)
def press(done, total):
    if done:
        raise KeyboardInterrupt

whole = fit()
with mock.patch.object(archive, "write", wraps=archive.write) as write:
    try:
        with mock.patch.object(running, "progress_bar") as bar:
            bar.return_value.__enter__.return_value = press
            fit(checkpoint=path)
    except KeyboardInterrupt:
        fit()  # which the others cannot finish until the first has saved
    assert_same_draws(fit(checkpoint=path), whole)
assert write.call_count == (2 if rank == "0" else 0)
try:
    fit(checkpoint=path + "x" * int(rank))
except ValueError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="JAX's CPU collectives")
def test_of_several_processes_one_writes_and_all_go_on(path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    commands = [[sys.executable, "-c", HOST, port, rank, path] for rank in "01"]
    hosts = [subprocess.Popen(x, cwd=ROOT, stdout=subprocess.PIPE, text=True) for x in commands]
    try:
        for host in hosts:
            assert "see different files" in host.communicate(timeout=300)[0]
    finally:
        for host in hosts:
            host.kill()
