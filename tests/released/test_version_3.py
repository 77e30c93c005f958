"""Today's files have just the documented names, and those frozen in this version still open."""

import dataclasses
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jbridge
from jbridge import moves
from jbridge._src.io import archive, fileformat, schema, tuning
from jbridge._src.moves.backup import Backup
from jbridge._src.moves.rescaling import FunnelRescaling
from jbridge._src.samplers.tuned import Tuned
from jbridge._src.tables import genotypes
from tests.released import freeze, objects, runs
from tests.released.going_on import assert_goes_on
from tests.released.runs_3 import CASES
from tests.released.test_version_2 import assert_holds, expected, opened
from tests.stand_in import stand_in

pytestmark = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning", "ignore:Trying to unp")

FOLDER = Path(__file__).with_name("version_3")
PAGE = (Path(__file__).parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")


def documented(heading):
    """The names in the first column of the first table under it."""
    table = re.search(rf"# {heading}\n.*?\n\|---[^\n]*\n(.*?)\n\n", PAGE, re.DOTALL)[1]
    return {x for row in table.splitlines() for x in re.findall("`(.+?)`", row.split("|")[1])}


def frozen(name):
    return CASES[name].load(FOLDER / f"{name}.npz")


def in_schema(name):
    return name if name in schema.ARRAYS else f"{name.partition('/')[0]}/NAME"


def test_the_schema_is_the_documented_one():
    assert documented("The header") == {*schema.HEADER, "format", "arrays"}
    assert documented("The arrays") == set(schema.ARRAYS)
    assert documented("Tuning") == set(schema.TUNING)
    assert documented("Values") >= set(schema.DISTRIBUTIONS)


def test_the_names_that_are_written_are_the_schemas(tmp_path, monkeypatch):
    posteriors = [*map(frozen, CASES), *(opened("cd271dd", x) for x in ("classifier", "cox"))]
    with stand_in():
        prior = jbridge.priors.Bridge(inclusion=0.5)
        posteriors.append(jbridge.fit(runs.NOISE[:, :3], runs.SIGNAL, prior=prior))
        posteriors.append(jbridge.fit(runs.NOISE[:, :3], runs.SIGNAL, missing="impute"))
        np.save(tmp_path / "X.npy", calls := runs.NOISE[:, :3] > 0)
        monkeypatch.setattr(genotypes, "MIN_ENTRIES", 0)
        for X in (calls, np.load(tmp_path / "X.npy", mmap_mode="r")):
            posteriors.append(jbridge.fit(X, runs.SIGNAL, keep="moments"))
    written = set()
    for header, arrays in map(freeze.stored, posteriors):
        assert header.keys() == {*schema.HEADER, "format", "arrays"}
        written |= set(map(in_schema, arrays))
        if formula := header["formula"]:
            assert {*formula, *(f"state.{x}" for x in formula["state"])} - {"state"} <= documented(
                "A formula"
            )
    assert written == set(schema.ARRAYS)


def test_the_table_of_tuning_has_just_what_the_built_in_moves_keep():
    """A key that was renamed in a move, and not in the table, would be stored as a user's."""
    X, y = runs.NOISE[:, :50], runs.SIGNAL
    armed, noise = jbridge.sweep(Tuned(True, True, True)), {"sigma2": jbridge.InverseGamma(1, 1)}
    twice = jbridge.sweep(moves.Nested(4), moves.Nested(5), moves.Blocks(), FunnelRescaling())
    fused = jbridge.priors.Bridge(differences=1)
    cases = [
        (armed, jbridge.model(runs.X, runs.Y)),
        (armed, jbridge.model(X, 1.0 * (y > 0), "logistic", solver="cholesky")),
        (armed, jbridge.model(X, 1.0 * (y > 0), "logistic", solver="wide")),
        (jbridge.sweep(Backup(True)), jbridge.model(X, y, solver="wide", **noise)),
        (twice, jbridge.model(X, y, solver="cholesky", **noise)),
        (jbridge.tuned, jbridge.model(X, y, prior=jbridge.priors.Bridge(inclusion=0.1), **noise)),
        (jbridge.tuned, jbridge.summary_model([1.0], [[[1.0]]], 100)),
        (jbridge.tuned, jbridge.model(X, y > 0, "probit", prior=fused, missing="impute")),
        (jbridge.triangle, objects.triangle_model()),
    ]
    stored = set()
    for sampler, model in cases:
        position = jax.eval_shape(jbridge.initial_position, jax.random.key(0), model)
        memory = jax.eval_shape(lambda x, s=sampler, m=model: s.init(x, m), position).memory
        arrays = tuning.pack(memory)
        assert tuning.unpack(arrays) == memory
        stored |= {re.sub("/(tau|noise)/", "/*/", re.sub("tuned/|_2", "", x)) for x in arrays}
    assert {x for x in stored if not x.startswith("cache/")} == {
        f"tuning/{x}" for x in schema.TUNING
    }


def test_renaming_a_move_or_its_keys_changes_no_file(monkeypatch):
    arrays = {"tuning/tuned_2/blocks_3/signal": 1, "cache/tuned_2/blocks_3/stamp": 2}
    monkeypatch.setitem(schema.GROUPS, "tuned", "best")
    monkeypatch.setitem(schema.TUNING, "blocks/signal", "chunks/fit/size")
    memory = {"best_2": {"chunks_3": {"fit": {"size": 1}, "stamp": 2}}}
    assert tuning.unpack(arrays) == memory and tuning.pack(memory) == arrays


def test_a_users_move_keeps_its_own_names():
    memory = {"stride": {"cache": 1, "fit": {"centre": 2}}, "jump": {"direction": 3}}
    arrays = {"memory/stride/cache": 1, "memory/stride/fit/centre": 2, "memory/jump/direction": 3}
    assert tuning.pack(memory) == arrays and tuning.unpack(arrays) == memory


def test_tuning_that_no_move_can_use_is_named_and_kept(tmp_path):
    header, arrays = archive.read(FOLDER / "collinear.npz")
    arrays["tuning/tuned/leap/length"] = np.array([3.0])
    archive.write(tmp_path / "run", header, arrays)
    with pytest.warns(UserWarning, match="tuned/leap/length.* upgrade jbridge, or fit again"):
        posterior = jbridge.load(tmp_path / "run")
    np.testing.assert_equal(freeze.stored(posterior)[1], arrays)


@pytest.mark.parametrize("name", CASES)
def test_a_frozen_run_opens_whole_and_is_saved_as_it_was(name):
    posterior, (header, arrays) = frozen(name), freeze.read(FOLDER / f"{name}.npz")
    answers = freeze.predictions(posterior, CASES[name].table)
    answers |= freeze.leaves({"memory": posterior._record.state.memory})
    recorded = expected("version_3", name)
    assert_holds(answers, {x: recorded[x] for x in recorded if not x.endswith("/stamp")}, 1e-8)
    new_header, new_arrays = freeze.stored(posterior)
    assert set(new_header.pop("arrays")) == set(header.pop("arrays"))
    assert_holds(new_header, header)
    assert_holds(new_arrays, arrays, 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_a_frozen_run_goes_on_with_its_tuning(name):
    assert_goes_on(frozen(name))


def test_frozen_pickles_open():
    pickled, posterior = pickle.loads((FOLDER / "objects.pickle").read_bytes()), frozen("collinear")
    for kind, made in objects.parameters().items():
        assert pickled[kind] == made
    assert pickled["estimator"].sampler.moves == objects.samplers()[-1].moves
    np.testing.assert_equal(pickled["posterior"].draws, posterior.draws)
    assert "x0" in str(pickled["summary"])
    np.testing.assert_equal(pickled["summary"].draws, posterior.summary().draws)
    np.testing.assert_allclose(pickled["selection"].predict(), posterior.select(size=2).predict())


@pytest.mark.parametrize("key", schema.HEADER[1:])
def test_no_key_of_the_header_has_a_default(key, tmp_path):
    header, arrays = archive.read(FOLDER / "collinear.npz")
    del header[key]
    archive.write(tmp_path / "run", header, arrays)
    with pytest.raises(ValueError, match=f"damaged .'{key}' is missing"):
        jbridge.load(tmp_path / "run")


def test_a_run_with_no_draws_is_stored_and_knows_its_code_but_does_not_load(tmp_path):
    whole = frozen("own")._record
    draws, info = (
        {name: x[:, :0] for name, x in each.items()} for each in (whole.draws, whole.info)
    )
    record = dataclasses.replace(whole, draws=draws, info=info)
    archive.write(tmp_path / "run", *fileformat.pack(record))
    again, code = fileformat.unpack(*archive.read(tmp_path / "run")), fileformat.code_of(record)
    assert fileformat.supply(again, code).problem.prior == runs.Ridge(2.0)
    with pytest.raises(ValueError, match="prior differs"):
        fileformat.supply(again, code | {"prior": runs.Ridge(3.0)})
    with pytest.raises(ValueError, match=r"no draws yet. Repeat the call to fit"):
        jbridge.load(tmp_path / "run")


def test_a_sweep_with_a_numpy_field_opens_and_is_known_again(tmp_path):
    """JSON does not hold such a field, so the sweep cannot be rebuilt from the file alone."""
    sampler = jbridge.sweep(moves.RandomWalk("beta", np.float32(0.1)))
    record = frozen("collinear")._record
    record = dataclasses.replace(
        record, schedule=dataclasses.replace(record.schedule, sampler=sampler)
    )
    archive.write(tmp_path / "run", *fileformat.pack(record))
    assert jbridge.load(tmp_path / "run").sampler == "sweep"
    assert jbridge.load(tmp_path / "run", sampler=sampler)._record.schedule.sampler is sampler
