import pytest
from hypothesis import given
from hypothesis import strategies as st

from ded_stream.errors import DedStreamError
from ded_stream.units import format_time, parse_time


@pytest.mark.parametrize("text", ["100ns", " 100 ns ", "0.1us", "0.1µs", "0.1μs", "1e-7s", "1e5ps"])
def test_ways_to_write_a_time(text):
    assert parse_time(text) == 100e-9


@pytest.mark.parametrize("text", ["100", "", "ns", "-1ns", "1,5ns", "1Ms", "nan s", "1e999s"])
def test_no_unit_is_guessed(text):
    with pytest.raises(DedStreamError, match="unit"):
        parse_time(text)


@given(st.floats(1e-16, 1e6))
def test_a_written_time_reads_back(seconds):
    assert parse_time(format_time(seconds)) == pytest.approx(seconds, rel=1e-8, abs=0)
