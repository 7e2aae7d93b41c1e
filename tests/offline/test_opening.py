import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import read_contents
from ded_stream.offline.opening import open_source, settle
from tests.calibration.streams import stream
from tests.files.readers.timetags.builders import write_ptu
from tests.taggers.builders import events, make_rig


def recorded(tmp_path, periods, **light):
    return write_ptu(tmp_path / "a.ptu", events(stream(make_rig(), periods, **light)))


def test_a_missing_dead_time_and_pulse_are_measured_and_reported(tmp_path, caplog):
    rig = open_source(recorded(tmp_path, 20_000), ReadOptions()).rig
    assert rig.dead_time_s == pytest.approx(50e-9, abs=0.2e-9)
    assert rig.pulse_shape.sigma == pytest.approx(1e-9, rel=0.05)
    warned = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert any("--dead-time overrides" in message for message in warned)
    assert any("--pulse overrides" in message for message in warned)


def test_a_pulse_in_the_dark_gives_a_safe_bound(tmp_path, caplog):
    rig = open_source(recorded(tmp_path, 20_000, background=0), ReadOptions()).rig
    assert 50e-9 < rig.dead_time_s < 100e-9
    assert "at most" in caplog.text


def test_a_stated_dead_time_is_left_alone(tmp_path):
    options = ReadOptions(dead_time=70e-9, pulse_sigma=1e-9)
    settled = settle(read_contents(recorded(tmp_path, 1000), options), options)
    assert (settled.rig.dead_time_s, settled.measured) == (70e-9, ())


def test_all_that_cannot_be_measured_is_asked_for_at_once(tmp_path):
    path = recorded(tmp_path, 50, signal=0)
    with pytest.raises(DedStreamError, match=r"--dead-time .*too few.*--pulse-sigma .*no pulse"):
        open_source(path, ReadOptions())
