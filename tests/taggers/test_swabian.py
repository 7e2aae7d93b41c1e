import numpy as np
import pytest

from ded_stream.errors import DedStreamError
from ded_stream.taggers.decoders import SWABIAN_TAG, SwabianDecoder
from ded_stream.taggers.raster import Raster
from tests.taggers.builders import decode, events, image, make_rig, swabian, watched

RIG = make_rig(tick_s=1e-12)
START = 7 * 10**17  # The tagger has been on for eight days.
SYNC, DETECTOR = 1, -2
ERROR, OVERFLOW_BEGIN, OVERFLOW_END, MISSED = 1, 2, 3, 4


def laser(periods, length=100_000.0):
    return START + np.rint(np.asarray(periods) * length).astype(np.int64)


def run(tags, rig=RIG, **options):
    decoder = SwabianDecoder(rig, sync=SYNC, channels=[DETECTOR], **options)
    return decode(decoder, tags, range(1, len(tags), 37))


def test_the_tag_is_laid_out_as_documented():
    raw = bytes([4, 0]) + (9).to_bytes(2, "little") + (-3).to_bytes(4, "little", signed=True)
    [tag] = np.frombuffer(raw + (2**40).to_bytes(8, "little"), SWABIAN_TAG).tolist()
    assert tag == (4, 9, -3, 2**40)


@pytest.mark.parametrize("syncs", ["all", "divided", "filtered"])
def test_photons_keep_their_phase_while_the_laser_drifts(syncs):
    rng, length = np.random.default_rng(0), 100_000 * (1 + 2e-5)
    period = np.sort(rng.choice(np.arange(1, 8000), 300, replace=False))
    tick = rng.integers(10, 99_990, 300)
    kept = {"all": np.arange(8001), "divided": np.arange(0, 8001, 500), "filtered": period + 1}
    tags = swabian(
        (laser(np.union1d([0], kept[syncs]), length), SYNC),
        (laser(period, length) + tick, DETECTOR),
        (laser(period[::3], length), 8),
    )
    found = events(run(tags))
    assert found[:, 0].tolist() == period.tolist()
    assert abs(found[:, 1] - tick).max() <= 1


def test_ticks_may_be_coarser_than_picoseconds():
    tags = swabian((laser(range(3)), SYNC), (laser([1]) + 12_345, DETECTOR))
    assert events(run(tags, make_rig())).tolist() == [[1, 123, 0]]


def test_an_overflow_is_left_out_of_the_exposure():
    periods = np.r_[0:301, 700:1001]
    tags = swabian(
        (laser(periods), SYNC),
        (laser(periods) + 500, DETECTOR),
        (laser([300]) + 600, 0, OVERFLOW_BEGIN),
        (laser([400, 500]), DETECTOR, MISSED),
        (laser([450, 451]), SYNC),
        (laser([700]) + 100, 0, OVERFLOW_END),
    )
    packets = run(tags)
    assert watched(packets) == [(0, 300), (701, 1000)]
    assert events(packets)[:, 0].tolist() == [*range(300), *range(701, 1000)]


def test_an_error_spoils_only_its_own_period():
    tags = swabian((laser(range(101)), SYNC), (laser([40]) + 5, 0, ERROR))
    assert watched(run(tags)) == [(0, 40), (41, 100)]


def test_time_without_the_laser_is_not_watched(caplog):
    on = np.r_[0:101, 200_000:200_101]
    tags = swabian((laser(on), SYNC), (laser(range(0, 200_100, 50)) + 9, DETECTOR))
    assert watched(run(tags)) == [(0, 100), (200_000, 200_100)]
    assert caplog.text.count("Is the laser on?") == 1


def test_a_wrong_period_is_refused():
    with pytest.raises(DedStreamError, match="not whole periods of 100 ns"):
        run(swabian((laser(range(100), 125_000), SYNC)))


def test_marker_inputs_drive_a_scan():
    tags = swabian(
        (laser(range(101)), SYNC),
        (laser([10, 50]) + 3, 5),
        (laser([5, 12, 25, 26, 51, 52, 53]) + 9, DETECTOR),
    )
    raster = Raster(pixel_s=1e-6, line_start=1, two_way=True)
    rig = make_rig(shape=(2, 2), scan=True)
    photons, periods = image(run(tags, rig, markers=[5], raster=raster))
    assert photons.tolist() == [[1, 2], [0, 3]]
    assert np.all(periods == 10)


def test_other_arrays_are_refused():
    with pytest.raises(DedStreamError, match="fields"):
        SwabianDecoder(RIG, sync=1, channels=[2]).decode(np.arange(4))
