"""A write is all or none, wherever it is killed."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from native import stored, write

import xda
from xda.io.write import _staging
from xda.io.write._staging import staged, undo_interrupted


def at_each_step(root, monkeypatch, action, steps=("replace", "link", "unlink", "rmdir")):
    """Copy a folder before each change to it. A kill at that moment would leave the same."""
    copies = []

    def watched(function):
        def call(*args, **kwargs):
            copies.append(shutil.copytree(root, root.with_name(f"{root.name}-{len(copies)}")))
            return function(*args, **kwargs)

        return call

    with monkeypatch.context() as patch:
        for name in steps:
            patch.setattr(os, name, watched(getattr(os, name)))
        action()
    return copies


def targets(root):
    return [root / "a" / "first", root / "a" / "fresh", root / "b" / "last"]


def content(path, kind):
    return path / "zarr.json" if kind == "Zarr" else path


def put(paths, kind, text):
    for path in map(Path, paths):
        content(path, kind).parent.mkdir(parents=True, exist_ok=True)
        content(path, kind).write_text(text)


def replace_all(root, kind):
    with staged(targets(root), kind) as drafts:
        put(drafts, kind, "new!")


def state(root, kind):
    return [content(p, kind).read_text() if p.exists() else None for p in targets(root)]


def recover(root):
    with warnings.catch_warnings(action="ignore"):
        undo_interrupted(targets(root)[-1:])


BEFORE, AFTER = ["old", None, "old"], ["new!"] * 3


@pytest.mark.parametrize(("kind", "links"), [("netCDF", True), ("netCDF", False), ("Zarr", True)])
def test_a_kill_at_any_step_leaves_all_or_none(tmp_path, monkeypatch, kind, links):
    def unsupported(*_):
        raise PermissionError

    if not links:
        monkeypatch.setattr(os, "link", unsupported)
    root = tmp_path / "run"
    put(targets(root)[::2], kind, "old")
    killed = at_each_step(root, monkeypatch, lambda: replace_all(root, kind))
    left = [state(copy, kind) for copy in killed]
    assert ["new!", None, "old"] in left
    assert kind == "Zarr" or all(None not in files[::2] for files in left)
    # The recovery may be killed too.
    mixed = killed[left.index(["new!", "new!", "old"])]
    killed += at_each_step(mixed, monkeypatch, lambda: recover(mixed))
    for copy in killed:
        recover(copy)
        assert state(copy, kind) in (BEFORE, AFTER)
    assert state(mixed, kind) == BEFORE
    replace_all(killed[0], kind)
    assert not list(killed[0].rglob(".xda-*"))


def test_an_error_among_the_renames_is_undone_at_once(tmp_path, monkeypatch):
    def replace(source, target, replace=os.replace):
        if target.name == "last":
            raise KeyboardInterrupt
        replace(source, target)

    put(targets(tmp_path)[::2], "netCDF", "old")
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        replace_all(tmp_path, "netCDF")
    assert state(tmp_path, "netCDF") == BEFORE
    assert not list(tmp_path.rglob(".xda-*"))


def test_what_the_model_wrote_after_a_kill_is_never_undone(tmp_path, monkeypatch):
    root = tmp_path / "run"
    put(targets(root)[::2], "netCDF", "old")
    killed = at_each_step(root, monkeypatch, lambda: replace_all(root, "netCDF"))
    mixed = next(copy for copy in killed if state(copy, "netCDF")[0] == "new!")
    targets(mixed)[0].write_text("next forecast")
    with pytest.raises(OSError, match=r"replaced 1 of 3 files.*first' changed afterwards"):
        recover(mixed)
    next(mixed.rglob(_staging._JOURNAL)).unlink()
    recover(mixed)
    assert state(mixed, "netCDF") == ["next forecast", None, "old"]


def test_the_drafts_of_a_living_writer_are_left_alone(tmp_path):
    with staged(targets(tmp_path), "netCDF") as drafts:
        put(drafts, "netCDF", "new!")
        with staged(targets(tmp_path), "netCDF"):
            pass
    assert state(tmp_path, "netCDF") == AFTER


KILLED = """
import os, sys, xda

def replace(source, target, replace=os.replace):
    if target.name == "m2.nc":
        os.kill(os.getpid(), 9)
    replace(source, target)

os.replace = replace
(xda.open_ensemble(sys.argv[1]) + 1).da.to_restarts(sys.argv[1])
"""


def test_the_next_run_starts_from_the_prior_of_a_killed_one(tmp_path):
    sources = [write(tmp_path / f"m{n}.nc", {"t": ("x", np.zeros(1))}) for n in (1, 2, 3)]
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], check=False).returncode
    assert [stored(source)["t"] for source in sources] == [1, 0, 0]
    with pytest.warns(UserWarning, match="An earlier run was killed"):
        prior = xda.open_ensemble(tmp_path)
    (prior + 1).da.to_restarts(tmp_path)
    assert [stored(source)["t"] for source in sources] == [1, 1, 1]
    assert sorted(tmp_path.iterdir()) == sources


@pytest.mark.parametrize("paths", ["m0.zarr", "*.zarr", ""])
def test_a_store_that_a_kill_left_without_its_name_is_found_again(tmp_path, monkeypatch, paths):
    old = xr.Dataset({"t": (("member", "x"), np.zeros((2, 3)))})
    old.da.to_zarr(target := tmp_path / "run" / "m0.zarr")
    killed = at_each_step(
        target.parent, monkeypatch, lambda: (old + 1).da.to_zarr(target), ["replace"]
    )
    copy = next(copy for copy in killed if not (copy / target.name).exists())
    with pytest.warns(UserWarning, match="An earlier run was killed"):
        assert not xda.open_ensemble(copy / paths).t.values.any()


def test_files_and_journal_are_on_the_disk_before_the_first_rename(tmp_path, monkeypatch):
    flushed, seen, replace = set(), [], os.replace

    def watched(source, target):
        needed = [*tmp_path.rglob("new"), *tmp_path.rglob("*.json*"), *tmp_path.rglob(".xda-*")]
        seen.append({path.stat().st_ino for path in needed} <= flushed)
        replace(source, target)

    monkeypatch.setattr(os, "fsync", lambda file: flushed.add(os.fstat(file).st_ino))
    monkeypatch.setattr(os, "replace", watched)
    replace_all(tmp_path, "netCDF")
    assert seen == [True] * 4
