import numpy as np
import pytest

from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.toolbox.pilots import coates_rates
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.pipeline import count_packets


def test_two_dead_times_are_corrected_in_another_programs_decay(data):
    options = ReadOptions(tick=64e-12, pulse_sigma=100e-12)  # The pulse plays no part.
    recording = open_recording(data / "timetags" / "tcspc_example.mat", options)
    (counts,) = count_packets(recording.packets(), CountSettings(bin_width=64e-12))
    armed, detected = counts.histograms()
    assert counts.photons[0] / recording.periods == pytest.approx(0.44, abs=0.005)
    assert detected.sum() == 1065
    assert coates_rates(armed, detected).sum() == pytest.approx(1.47, abs=0.005)
    assert np.sqrt(np.sum(detected / armed / (armed - detected))) == pytest.approx(0.05, abs=0.005)
