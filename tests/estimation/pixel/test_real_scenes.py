"""Other people's recordings, with a few photons a pixel."""

import pytest

from ded_stream.estimation.fitting import fit_counts
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.pipeline import count_packets


def fit_of(path, **options):
    (counts,) = count_packets(open_recording(path, ReadOptions(**options)).packets())
    return fit_counts(counts)


def test_the_tower_stands_against_an_empty_sky(data):
    fit = fit_of(data / "lidar" / "tower.mat", tick=1e-12, pulse_sigma=500e-12, pulses=1500)
    assert fit.valid.mean() >= 0.17
    assert fit.valid.reshape(160, 160)[:, :50].mean() < 0.01
    assert 1500 * fit.signal.mean() == pytest.approx(3.47, rel=0.15)


def test_most_of_the_face_is_valid(data):
    fit = fit_of(data / "lidar" / "data_face.mat", tick=8e-12, pulse_sigma=360e-12, pulses=100)
    assert fit.valid.mean() >= 0.72
