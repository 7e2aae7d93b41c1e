import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.atomic import written_whole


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
