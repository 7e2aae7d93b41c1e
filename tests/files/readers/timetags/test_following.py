import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.readers import timetags
from ded_stream.files.readers.timetags import following
from tests.files.readers.timetags.builders import OPTIONS, ptu_header
from tests.taggers.builders import MULTIHARP_T3, checked, encode, events

ROWS = [[period, period % 1000, 0] for period in range(1, 70_000, 7)]
RECORDS = encode(MULTIHARP_T3, ROWS).tobytes()


class Writer:
    """Stands in for the clock, and does one step of the vendor's writing at each sleep."""

    def __init__(self, path, steps):
        self.path, self.steps, self.now = path, list(steps), 0.0
        path.touch()

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        if self.steps:
            self.path.write_bytes(self.steps.pop(0))


def follow(tmp_path, monkeypatch, steps):
    writer = Writer(tmp_path / "live.ptu", steps)
    monkeypatch.setattr(following, "time", writer)
    return writer, timetags.follow(writer.path, OPTIONS, idle_s=5).packets()


def growing():
    whole = ptu_header(0) + RECORDS
    return [whole[:size] for size in (3, 100, *range(1001, len(whole), 3001), len(whole))]


def test_packets_come_while_the_file_grows_and_end_with_its_header(tmp_path, monkeypatch):
    finished = ptu_header(len(RECORDS) // 4) + RECORDS
    writer, packets = follow(tmp_path, monkeypatch, [*growing(), finished])
    first = next(packets)
    assert len(writer.steps) > 5
    packets = checked([first, *packets])
    assert events(packets).tolist() == ROWS
    assert [(packet.seq, packet.end) for packet in packets[-2:]] == [
        (len(packets) - 2, False),
        (len(packets) - 1, True),
    ]
    assert writer.now < 2


def test_a_writer_that_dies_ends_the_run_after_the_idle_time(tmp_path, monkeypatch, caplog):
    writer, packets = follow(tmp_path, monkeypatch, growing())
    assert events(packets).tolist() == ROWS
    assert 5 < writer.now < 7
    assert "has not grown for 5 s" in caplog.text


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([*growing(), ptu_header(0)], "shrunk"),
        ([ptu_header(0)], "no photons"),
        ([ptu_header(0)[:50]], "no whole header"),
        ([b"MATLAB 5.0 MAT-file"], "not a PTU"),
    ],
)
def test_what_cannot_be_followed_is_refused(tmp_path, monkeypatch, steps, message):
    with pytest.raises(DedStreamError, match=message):
        list(follow(tmp_path, monkeypatch, steps)[1])
