"""Progress, Ctrl-C, `extend`, `save` and `load`."""

import contextlib
import io
import json
import os
import signal
import sys
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jbridge
from jbridge import load
from jbridge._src.runs import progress, running
from tests.workflow.common import assert_same_draws, clinic, fitted, mean_and_error, simulate

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains have not mixed", "ignore:The weights sum"
)

X, Y = simulate()
# Written by version 1 of the format, from 50 draws a chain of `fit(*clinic())`. Never remake it.
VERSION_1 = Path(__file__).with_name("version_1.npz")


def log_penalty(t):
    return 3 * jnp.log1p(t)


def thinned():
    kept = X * (np.random.default_rng(3).random(X.shape) < 0.3)
    return scipy.sparse.csr_array(kept), Y


RUNS = {
    "frame, thinned": (clinic(), {"thin": 3, "seed": 2**40}),
    "labels": ((X, np.where(Y > 0, "up", "down"), "logistic"), {"positive": "up"}),
    "quantile": (
        (X, Y, "quantile"),
        {"quantile": 0.9, "offset": X[:, 1], "weights": abs(Y), "weighting": "survey"},
    ),
    "sparse": (thinned(), {}),
    "tuned steps": ((X, Y), {"alpha": jbridge.Beta(1, 1), "num_chains": 1}),
    "carried omega": (
        (X, Y),
        {
            "sampler": "triangle",
            "tau": np.float32(0.1),
            "record": "omega",
            "unshrunk": [2],
            "unshrunk_prior": jbridge.Normal([0.1], 1 / 3),
            "num_chains": 1,
        },
    ),
}


@pytest.mark.parametrize("case", RUNS)
def test_a_saved_and_extended_run_equals_an_unbroken_one(case, tmp_path):
    arguments, keywords = RUNS[case]
    whole = jbridge.fit(*arguments, **keywords, num_samples=200)
    jbridge.fit(*arguments, **keywords, num_samples=101).save(tmp_path / "run")
    resumed = load(tmp_path / "run").extend(2).extend(97, num_workers=1)
    assert_same_draws(resumed, whole)
    assert str(resumed.summary()) == str(whole.summary())
    np.testing.assert_array_equal(resumed.log_likelihood(), whole.log_likelihood())
    np.testing.assert_array_equal(
        resumed.predict(arguments[0], offset=0), whole.predict(arguments[0], offset=0)
    )


def test_500_draws_and_500_more_are_1000():
    first = jbridge.fit(X, Y, num_samples=500)
    assert_same_draws(first.extend(500), fitted())
    assert first.draws["beta"].shape == (4, 500, 4)


def test_a_function_is_not_saved_and_must_be_given_again(tmp_path):
    keywords, path = {"penalty": log_penalty, "tau": 0.1, "num_chains": 1}, tmp_path / "run.npz"
    first = jbridge.fit(X, Y, num_samples=100, **keywords)
    first.save(path)
    load(path).save(path)
    assert str(load(path).summary()) == str(first.summary())
    with pytest.raises(ValueError, match=r"jbridge.load\(path, penalty=...\)"):
        load(path).extend(100)
    with pytest.raises(ValueError, match=r"other values than .* \(log_penalty\)"):
        load(path, penalty=jnp.sqrt)
    with pytest.raises(ValueError, match="no function for nu"):
        load(path, nu=log_penalty)
    whole = jbridge.fit(X, Y, num_samples=200, **keywords)
    assert_same_draws(load(path, penalty=log_penalty).extend(100), whole)


def test_a_file_of_version_1_opens_and_goes_on():
    frame, y = clinic()
    posterior = load(VERSION_1)
    assert posterior.names == ("dose", "site[north]", "site[west]", "height")
    assert posterior.priors == fitted().priors
    np.testing.assert_allclose(posterior.predict(frame), posterior.predict())
    # It goes on under its own coding, in which the first level is not shrunk.
    coded = np.column_stack([frame.dose, frame.site == "north", frame.site == "west", frame.height])
    longer, fresh = posterior.extend(1000), jbridge.fit(coded, y, seed=1)
    (old, old_error), (new, new_error) = (mean_and_error(x.draws["beta"]) for x in (longer, fresh))
    np.testing.assert_array_less(abs(old - new), 4 * np.hypot(old_error, new_error))


def rewritten(path, header=None, **changes):
    """The stored file with changes to its header and arrays. None removes an array."""
    with np.load(VERSION_1, allow_pickle=False) as file:
        arrays = dict(file) | changes
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    arrays["header"] = np.frombuffer(text.encode(), np.uint8)
    np.savez(path, **{name: x for name, x in arrays.items() if x is not None})
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 4}}, "version 4 of the format, from a newer jbridge"),
        ({"header": {"format": "other"}}, "not a saved jbridge run"),
        ({"header": {"family": "poisson"}}, "damaged .'poisson' is missing or unknown"),
        ({"draws/sigma2": None}, "damaged .'draws/sigma2' is missing"),
        ({"data/weights": np.ones(3)}, r"damaged .data/weights has shape \(3,\)"),
        ({"data/y": np.array([{}])}, "damaged .* allow_pickle"),
    ],
)
def test_an_altered_file_is_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(rewritten(tmp_path / "run.npz", **changes))


def test_a_truncated_file_is_refused(tmp_path):
    content, path = VERSION_1.read_bytes(), tmp_path / "run.npz"
    for length in np.linspace(0, len(content) - 1, 20).astype(int):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"run.npz is truncated or damaged"):
            load(path)


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    content, path, refusals = VERSION_1.read_bytes(), tmp_path / "run.npz", 0
    original = load(VERSION_1)
    for place in range(0, len(content), 101):
        path.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        try:
            damaged = load(path)
        except ValueError as error:
            refusals += 1
            assert "run.npz is " in str(error)
        else:
            assert_same_draws(damaged, original)
            np.testing.assert_equal(vars(damaged._record.state), vars(original._record.state))
    assert refusals > len(content) / 101 / 2


def test_a_foreign_file_is_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=X)
    np.savez(tmp_path / "header.npz", header=X)
    np.save(tmp_path / "array.npy", X)
    (tmp_path / "table.csv").write_text("dose,y\n1,2\n")
    with zipfile.ZipFile(tmp_path / "sheet.xlsx", "w") as archive:
        archive.writestr("header", "<xml/>")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name} is not a saved jbridge run"):
            load(path)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "run.npz"
    fitted().save(path)
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        load(VERSION_1).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same_draws(load(path), fitted())
    with pytest.raises(FileNotFoundError, match="no folder"):
        fitted().save(tmp_path / "absent" / "run.npz")


def test_extending_too_far_is_refused():
    with pytest.raises(MemoryError, match="thin"):
        fitted().extend(10**12)
    with pytest.raises(ValueError, match="num_samples must be at least 1"):
        fitted().extend(0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "setting", "is_shown"),
    [
        (io.StringIO, True, True),
        (io.StringIO, None, False),
        (Terminal, None, True),
        (Terminal, False, False),
        (type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"}), None, True),
    ],
)
def test_one_bar_when_someone_is_watching_and_the_same_draws(
    stream, setting, is_shown, monkeypatch
):
    expected = fitted()
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    assert_same_draws(jbridge.fit(X, Y, progress=setting), expected)
    output = sys.stderr.getvalue()
    assert ("1500/1500" in output, output.count("\n")) == (True, 1) if is_shown else not output


@pytest.fixture
def ctrl_c(monkeypatch):
    """Sends this process SIGINT at the end of the first round."""

    @contextlib.contextmanager
    def bar(progress, first, total):
        yield lambda done, total: done > first and signal.raise_signal(signal.SIGINT)

    @contextlib.contextmanager
    def pressed():
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
            patch.setattr(running, "progress_bar", bar)
            yield caught
        signal.signal(signal.SIGINT, handler)

    return pressed


def test_ctrl_c_gives_the_draws_so_far_and_they_can_be_extended(ctrl_c):
    with ctrl_c() as caught:
        jbridge.fit(X, Y, num_samples=10**5)
    assert "sys.last_value.posterior" in caught.value.__notes__[0]
    with ctrl_c() as again:
        caught.value.posterior.extend(10**5)
    counts = [each.value.posterior.draws["beta"].shape[1] for each in (caught, again)]
    assert 0 < counts[0] < counts[1] < 3000
    resumed = again.value.posterior.extend(3000 - counts[1])
    assert_same_draws(resumed, jbridge.fit(X, Y, num_samples=3000))


def test_ctrl_c_during_warm_up_gives_no_posterior(ctrl_c):
    with ctrl_c() as caught:
        jbridge.fit(X, Y, num_warmup=10**6)
    assert caught.value.posterior is None
