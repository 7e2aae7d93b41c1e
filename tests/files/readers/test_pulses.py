import numpy as np
import pytest

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.pulses import read_pulse
from ded_stream.model.pulse import FWHM_PER_SIGMA, MeasuredPulse
from tests.files.builders import save

STEP = 16e-12
PLACES = np.arange(1000)
SHAPE = np.exp(-0.5 * ((PLACES - 300) / np.where(PLACES < 300, 4, 9)) ** 2).round(12)
COUNTS = np.random.default_rng(0).poisson(50 + 20_000 * SHAPE)
PAIRS = "".join(f"{place * 0.016:.3f}\t{count}\n" for place, count in enumerate(COUNTS))
EXPORT = (
    "#PicoHarp 300  Histogram Data           01.02.2020 10:00:00\n#channels per curve\n4096\n"
    "#display curve no.\n0\t\n#memory block no.\n0\t\n#ns/channel\n0.0160\t\n#counts\n"
) + "".join(f"{count}\t\n" for count in np.pad(COUNTS, (0, 3096)))


def pulse_in(path, tick_s=1e-12, **options):
    samples = read_pulse(path, tick_s=tick_s, **options)
    return MeasuredPulse(samples.values, samples.step_s)


def assert_is_the_shape(pulse):
    times, truth = np.linspace(-3e-9, 3e-9, 2001), MeasuredPulse(SHAPE, STEP)
    # A noisy top moves the peak, so compare about the medians.
    curves = [one.cumulative(times) for one in (pulse, truth)]
    shift = np.interp(0.5, curves[0], times) - np.interp(0.5, curves[1], times)
    assert abs(shift) < STEP
    assert np.abs(pulse.cumulative(times + shift) - curves[1]).max() < 0.004
    assert pulse.support[1] - pulse.support[0] < 100 * STEP


@pytest.mark.parametrize(
    "content",
    [
        PAIRS.encode(),
        ("Time [ns]\tCounts\n" + PAIRS).encode("utf-16"),
        ("IRF\r\n\r\n" + PAIRS.replace("\n", "\r\n")).encode("utf-8-sig"),
        PAIRS.replace("\t", ";").replace(".", ",").encode(),
        PAIRS.replace("\t", ",").encode(),
        EXPORT.encode(),
        EXPORT.replace("0.0160", "0,0160").replace("\n", "\r\n").encode(),
    ],
    ids=["plain", "utf-16", "title", "decimal commas", "csv", "PicoQuant", "PicoQuant, German"],
)
def test_text_pulses(tmp_path, content):
    (tmp_path / "pulse").write_bytes(content)
    assert_is_the_shape(pulse_in(tmp_path / "pulse"))


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_the_papers_calibration_file_loses_its_floor(tmp_path, version, caplog):
    variables = {"smoothPulseShape": 0.02 + SHAPE, "binRes": STEP, "raw": COUNTS}
    assert_is_the_shape(pulse_in(save(tmp_path / "laser_calib.mat", variables, version)))
    assert not caplog.text


@pytest.mark.parametrize("shift", [0, -300, -310, 695])
def test_a_pulse_that_wraps_is_joined(tmp_path, shift):
    np.save(tmp_path / "a.npy", np.roll(COUNTS, shift))
    assert_is_the_shape(pulse_in(tmp_path / "a.npy", step_s=STEP))


def test_a_pulse_without_a_floor_keeps_its_flanks(tmp_path):
    for values in (SHAPE, SHAPE[286:330]):
        np.save(tmp_path / "a.npy", values)
        assert_is_the_shape(pulse_in(tmp_path / "a.npy", step_s=STEP))
    np.save(tmp_path / "a.npy", [1, 6, 9, 3, 1])
    assert pulse_in(tmp_path / "a.npy").values == pytest.approx(np.array([1, 6, 9, 3, 1]) / 20)


def test_a_step_that_is_inferred_is_said(tmp_path, caplog):
    np.save(tmp_path / "a.npy", COUNTS)
    assert_is_the_shape(pulse_in(tmp_path / "a.npy", STEP))
    assert "16 ps apart" in caplog.text and "--pulse-step" in caplog.text


def test_a_finely_sampled_pulse_is_resampled(tmp_path):
    times = np.arange(200_000) * 1e-13
    np.save(tmp_path / "a.npy", np.stack([times, np.exp(-0.5 * ((times - 5e-9) / 2e-10) ** 2)], 1))
    pulse = pulse_in(tmp_path / "a.npy")
    assert len(pulse.values) < 150
    assert pulse.sigma == pytest.approx(2e-10, rel=0.005)


@pytest.mark.parametrize(
    "values",
    [
        np.zeros(100),
        np.ones(100),
        np.random.default_rng(0).poisson(50, 1000),
        np.array([1, np.nan, 2]),
        np.ones((9, 9)),
    ],
)
def test_what_is_no_pulse_is_refused(tmp_path, values):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(DedStreamError, match="--pulse"):
        pulse_in(tmp_path / "a.npy")


def test_real_pulses(data):
    on_a_floor = pulse_in(data / "pulses/215-268 D0 irf.dat")
    assert on_a_floor.sigma * FWHM_PER_SIGMA == pytest.approx(144e-12, rel=0.03)
    assert on_a_floor.support[1] - on_a_floor.support[0] < 5e-9
    wrapped = pulse_in(data / "pulses/irf_tres-8ps_tlen-7504ps.npy", 8e-12)
    assert wrapped.support[0] == pytest.approx(-52e-12, abs=8e-12)
    assert wrapped.density(1.26e-9) > 0.5 * wrapped.density(0.0)


@pytest.mark.parametrize("floor", [0, 0.02, 0.1, 0.5])
@pytest.mark.parametrize("sigmas", [3, 4])
def test_a_pulse_that_is_cut_close_loses_its_floor(tmp_path, floor, sigmas):
    places = np.arange(-10 * sigmas, 10 * sigmas + 1)
    np.save(tmp_path / "a.npy", 1e4 * (floor + np.exp(-0.5 * (places / 10) ** 2)))
    pulse = pulse_in(tmp_path / "a.npy", step_s=STEP)
    within_two_sigmas = np.ptp(pulse.cumulative(np.array([-20, 20]) * STEP))
    assert within_two_sigmas == pytest.approx(0.9545, abs=0.015)
