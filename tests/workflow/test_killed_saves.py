"""The next save removes what a killed one left, and nothing else."""

import os
import stat
import subprocess
import sys

import numpy as np
import pytest

from jbridge._src.io import archive


def save(path, value=0):
    archive.write(path, {"version": archive.VERSION}, {"value": np.array(value)})


def names(folder):
    return {each.name for each in folder.iterdir()}


def test_the_next_save_removes_the_private_file_of_a_killed_one(tmp_path):
    code = """if True:
        import os, sys
        from jbridge._src.io import archive
        os.fsync = lambda file: print(flush=True) or input()
        archive.write(sys.argv[1], {}, {})
    """
    path, pipes = tmp_path / "run.npz", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    save(path, 1)
    path.chmod(0o600)
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as child:
        child.stdout.readline()
        child.kill()
    (partial,) = names(tmp_path) - {"run.npz"}
    assert stat.S_IMODE((tmp_path / partial).stat().st_mode) == 0o600
    assert archive.read(path)[1]["value"] == 1
    save(tmp_path / "other.npz")
    assert partial in names(tmp_path)
    save(path)
    assert names(tmp_path) == {"run.npz", "other.npz"}


@pytest.mark.parametrize("name", ["run.npz", "[a]*.npz", "x" * 250])
def test_other_files_are_left_alone(name, tmp_path):
    others = {".partial", ".jbridge-mine.partial", "run.npz.partial"}
    for each in others:
        (tmp_path / each).write_text("data")
    save(tmp_path / name)
    assert names(tmp_path) == {name, *others}


@pytest.mark.parametrize("has_old_file", [False, True])
def test_two_saves_at_once_both_succeed(has_old_file, tmp_path, monkeypatch):
    path, fsync = tmp_path / "run.npz", os.fsync
    if has_old_file:
        save(path)

    def interrupt(file):
        monkeypatch.setattr(os, "fsync", fsync)
        save(path, 1)
        assert archive.read(path)[1]["value"] == 1

    monkeypatch.setattr(os, "fsync", interrupt)
    save(path, 2)
    assert archive.read(path)[1]["value"] == 2 and names(tmp_path) == {"run.npz"}
