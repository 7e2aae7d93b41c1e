import os
from pathlib import Path

import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.atomic import saved_as, written_whole


def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), written_whole(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    with written_whole(path) as draft:
        draft.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


def test_a_bad_place_is_refused_at_once(tmp_path):
    for path, message in [(tmp_path / "no" / "a.txt", "no folder"), (tmp_path, "not a plain file")]:
        with pytest.raises(DedStreamError, match=message), written_whole(path):
            pytest.fail("the block ran")


def test_every_older_file_is_kept_once(tmp_path):
    for text in "abab":
        with saved_as(tmp_path / "x.txt") as draft:
            draft.write_text(text)
    kept = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert kept == {"x.backup-1.txt": "a", "x.backup-2.txt": "b", "x.txt": "b"}


def test_a_file_that_another_program_holds_is_left_and_the_new_one_saved(
    tmp_path, monkeypatch, caplog
):
    held = tmp_path / "x.txt"
    held.write_text("old")
    rename = os.rename

    def as_on_windows(source, target):
        if held in (Path(source), Path(target)):
            raise PermissionError(13, "The file is being used by another process")
        rename(source, target)

    monkeypatch.setattr(os, "rename", as_on_windows)
    monkeypatch.setattr(os, "replace", as_on_windows)
    with saved_as(held) as draft:
        draft.write_text("new")
    kept = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert kept == {"x.txt": "old", "x.new-1.txt": "new"}
    assert "x.new-1.txt" in caplog.text
