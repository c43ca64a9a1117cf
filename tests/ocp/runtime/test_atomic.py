import json
import os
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
