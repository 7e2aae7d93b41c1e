import numpy as np
import pytest
import scipy.io

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.model.pulse import MeasuredPulse
from ded_stream.offline.opening import open_source
from ded_stream.offline.pulse_measurement import pulse_of
from tests.calibration.streams import stream
from tests.taggers.builders import make_rig

TIMES = np.arange(200) * 0.05
LOPSIDED = {"step_s": 50e-12, "values": tuple(np.exp(-TIMES / 1.2) * (1 - np.exp(-TIMES / 0.3)))}


def measured(rig, periods, **light):
    packets = stream(rig, periods, **light)
    samples = pulse_of(rig.replace(pulse=None, pulse_sigma_s=7e-9), lambda: packets, events=1e9)
    return MeasuredPulse(samples.values, samples.step_s)


@pytest.mark.parametrize(
    ("changes", "periods", "signal", "background", "tolerance"),
    [
        pytest.param({"shape": (64, 64)}, 100, 0.03, 0.03, 0.03, id="three photons per pixel"),
        pytest.param({"shape": (16, 16)}, 300, 1, 3, 0.03, id="nominal"),
        pytest.param({"shape": (32, 32)}, 30, 1, 1, 0.05, id="short and bright"),
        pytest.param({"shape": (4, 4)}, 5000, 4, 1, 0.03, id="piled up"),
        pytest.param({"shape": (8, 8), "period_index": False}, 2000, 2, 1, 0.03, id="histograms"),
        pytest.param({}, 2000, 0.5, 0.5, 0.1, id="one pixel"),
        pytest.param(
            {"period_s": 20e-6, "tick_s": 4e-12, "pulse_sigma_s": 60e-12},
            *(20_000, 0.05, 3, 0.1),
            id="short pulse in a long period",
        ),
    ],
)
def test_a_gaussians_width(changes, periods, signal, background, tolerance):
    rig = make_rig(**changes)
    found = measured(rig, periods, signal=signal, background=background)
    assert found.sigma == pytest.approx(rig.pulse_sigma_s, rel=tolerance)


@pytest.mark.parametrize("shape", [(1, 1), (8, 8)])
def test_a_lopsided_pulse_is_recovered_through_pile_up(shape):
    rig = make_rig(shape=shape, pulse_sigma_s=None, pulse=LOPSIDED, tick_s=25e-12)
    found = measured(rig, 300_000 // rig.pixels, signal=2, background=1)
    times = np.linspace(-3e-9, 10e-9, 2000)
    shares = np.linspace(0.05, 0.95, 10)
    ours, true = (np.interp(shares, p.cumulative(times), times) for p in (found, rig.pulse_shape))
    assert np.ptp(ours - true) < 0.15e-9  # Of the 3.6 ns that these shares span.
    assert abs(np.mean(ours - true)) < 0.15e-9


def test_dim_pixels_give_a_lopsided_pulses_rms_width():
    rig = make_rig(shape=(64, 64), pulse_sigma_s=None, pulse=LOPSIDED)
    rms = np.sqrt(np.cov(TIMES, aweights=LOPSIDED["values"], ddof=0)) * 1e-9
    assert measured(rig, 200, signal=0.03, background=0.01).sigma == pytest.approx(rms, rel=0.1)


@pytest.mark.parametrize(("shape", "periods"), [((1, 1), 50_000), ((16, 16), 30), ((2, 2), 1)])
def test_background_alone_is_no_pulse(shape, periods):
    with pytest.raises(DedStreamError, match="no pulse"):
        measured(make_rig(shape=shape), periods, signal=0)


def test_the_tower_is_near_its_stated_width(data, caplog):
    recording = open_source(data / "lidar/tower.mat", ReadOptions(tick=1e-12))
    assert recording.rig.pulse_shape.sigma == pytest.approx(500e-12, rel=0.2)
    assert next(recording.packets()).rig == recording.rig
    assert "measured from the scene" in caplog.text


def test_the_face_has_the_width_of_a_flat_patch_of_it(data):
    path = data / "lidar/data_face.mat"
    patch = scipy.io.loadmat(path)["Ts"][165:175, 165:175]
    ticks = np.concatenate([cell.ravel() for cell in patch.ravel()])
    rms_s = 8e-12 * ticks[abs(ticks - np.median(ticks)) < 150].std()
    rig = open_source(path, ReadOptions(tick=8e-12)).rig
    assert rig.pulse_shape.sigma == pytest.approx(rms_s, rel=0.15)


def test_a_stated_pulse_is_left_alone(data, caplog):
    options = ReadOptions(dead_time=0, pulse_sigma=1e-9)
    assert open_source(data / "timetags/v20.ht3", options).rig.pulse_sigma_s == 1e-9
    with pytest.raises(DedStreamError, match=r"--pulse-sigma.*no pulse stands out"):
        open_source(data / "timetags/v20.ht3", ReadOptions(dead_time=0))
