"""The next save removes what a killed one left, and nothing else."""

import subprocess
import sys

import numpy as np
import pytest

from jbridge._src.files import archive, partials


def save(path, value=0):
    archive.write(path, {"version": archive.VERSION}, {"value": np.array(value)})


def names(folder):
    return {each.name for each in folder.iterdir()}


def test_the_next_save_removes_the_file_of_a_killed_one_but_not_of_a_living_one(tmp_path):
    code = """if True:
        import os, sys
        from jbridge._src.files import archive
        os.fsync = lambda file: print(flush=True) or input()
        archive.write(sys.argv[1], {}, {})
    """
    path, pipes = tmp_path / "run.npz", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as child:
        child.stdout.readline()
        (partial,) = names(tmp_path)
        save(path)
        assert names(tmp_path) == {partial, "run.npz"}
        child.kill()
    save(tmp_path / "other.npz")
    assert partial in names(tmp_path)
    save(path)
    assert names(tmp_path) == {"run.npz", "other.npz"}


@pytest.mark.parametrize("name", ["run.npz", "[a]*.npz", "x" * 250])
def test_lookalikes_are_left_alone(name, tmp_path):
    path = tmp_path / name
    left, link, folder = (partials.new_name(path) for _ in range(3))
    others = [tmp_path / x for x in (f"{left.name}.bak", f"{left.name[:-20]}.partial", ".partial")]
    for each in (left, *others):
        each.write_text("data")
    link.symlink_to(others[0])
    folder.mkdir()
    save(path)
    assert set(tmp_path.iterdir()) == {path, link, folder, *others}


@pytest.mark.parametrize("has_old_file", [False, True])
def test_a_save_survives_being_taken_for_abandoned(has_old_file, tmp_path, monkeypatch):
    """As it is on a file system with no locks."""
    path, fsync = tmp_path / "run.npz", archive.os.fsync
    if has_old_file:
        save(path)

    def interrupt(file):
        monkeypatch.setattr(archive.os, "fsync", fsync)
        save(path, 1)
        assert names(tmp_path) == {"run.npz"}

    monkeypatch.setattr(partials, "lock", lambda file: True)
    monkeypatch.setattr(archive.os, "fsync", interrupt)
    save(path, 2)
    assert archive.read(path)[1]["value"] == 2 and names(tmp_path) == {"run.npz"}
