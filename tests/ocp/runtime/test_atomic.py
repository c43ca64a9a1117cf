import errno
import json
import os
import shutil
import signal

import numpy as np
import pytest

from ocp import InputError
from ocp.runtime import atomic


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path):
    atomic.write(tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt), atomic.replacing(tmp_path / "a") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": "old"}


def test_no_file_is_replaced_if_one_cannot_be_written(tmp_path):
    atomic.write_together({tmp_path / "a": "old", tmp_path / "c": "old"})
    (tmp_path / "b").mkdir()
    with pytest.raises(InputError, match="folder"):
        atomic.write_together({tmp_path / name: "new" for name in "abc"})
    assert contents(tmp_path) == {"a": "old", "c": "old"}


def test_ctrl_c_waits_until_all_files_are_replaced(tmp_path, monkeypatch):
    atomic.write_together({tmp_path / name: "old" for name in "abc"})
    replace = os.replace

    def interrupted(source, target):
        signal.raise_signal(signal.SIGINT)
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            atomic.write_together(
                {tmp_path / "a": "new", tmp_path / "b": "new", tmp_path / "c": None}
            )
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_json_is_strict():
    written = atomic.json_text({"a": np.array([1.0, np.nan]), "b": (np.inf, np.True_)})
    assert json.loads(written) == {"a": [1.0, None], "b": [None, True]}


def test_at_every_rename_the_files_are_all_old_or_refused(tmp_path, monkeypatch):
    """A kill leaves what a copy of the folder holds at that moment."""
    folder, replace, killed = tmp_path / "run", os.replace, []
    atomic.write_together({folder / name: "old" for name in "abc"})

    def copying(source, target):
        killed.append(shutil.copytree(folder, tmp_path / str(len(killed))))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        atomic.write_together({folder / name: "new" for name in "abc"})
    atomic.check_whole(folder / "c", "")
    assert len(killed) == 3
    for copy in killed:
        with pytest.raises(InputError, match=r"cut short.* Try again"):
            atomic.check_whole(copy / "c", "Try again.")
        atomic.write_together({copy / name: "newer" for name in "abc"})
        assert contents(copy) == dict.fromkeys("abc", "newer")


@pytest.mark.parametrize("locked, left", [("a", "abc"), ("b", [*"abc", "c.incomplete"])])
def test_a_file_that_cannot_be_replaced_marks_only_a_mixture(tmp_path, monkeypatch, locked, left):
    atomic.write_together({tmp_path / name: "old" for name in "abc"})
    replace = os.replace

    def refusing(source, target):
        if target.name == locked:
            raise OSError(errno.EACCES, "in use", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    with pytest.raises(PermissionError) as caught:
        atomic.write_together({tmp_path / name: "new" for name in "abc"})
    assert caught.value.filename == str(tmp_path / locked)
    assert sorted(contents(tmp_path)) == list(left)


@pytest.mark.parametrize(
    "error", [OSError(errno.EFBIG, "words"), RuntimeError(f"write failed, errno = {errno.EFBIG}")]
)
def test_a_failure_to_write_names_the_file(tmp_path, error):
    with pytest.raises(OSError, match=r"too large: .*a\.h5"), atomic.replacing(tmp_path / "a.h5"):
        raise error
