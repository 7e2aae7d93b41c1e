import struct

import h5py
import numpy as np
import pytest

from ded_stream.errors import DedStreamError
from tests.files.readers.timetags.builders import read
from tests.taggers.builders import SYNC, encode, events, image, watched

SET = "#SP [SP_TAC_R,F,4.096e-08]\r\n#SP [SP_TAC_G,I,1]\r\n#SP [SP_MTCLK,I,{}]\r\n"


def photon_hdf5(path, spots=("photon_data",), **changes):
    datasets = {
        "timestamps": np.array([10, 12, 2**33]) + 10**15,
        "nanotimes": np.array([5, 999, 7], np.uint16),
        "detectors": np.array([4, 9, 4], np.uint8),
        "timestamps_specs/timestamps_unit": 100e-9,
        "nanotimes_specs/tcspc_unit": 100e-12,
        "measurement_specs/laser_repetition_rate": 1e7,
    }
    with h5py.File(path, "w") as file:
        for spot in spots:
            for name, value in (datasets | changes).items():
                if value is not None:
                    file[f"{spot}/{name}"] = value
    return path


def test_photon_hdf5(tmp_path):
    found = events(read(photon_hdf5(tmp_path / "a.h5")))
    assert found.tolist() == [[0, 5, 0], [2, 999, 1], [2**33 - 10, 7, 0]]


def test_photon_hdf5_leaves_out_what_is_not_a_photon(tmp_path):
    roles = {"measurement_specs/detectors_specs/non_photon_id1": [9]}
    assert events(read(photon_hdf5(tmp_path / "a.h5", **roles)))[:, 1].tolist() == [5, 7]


def test_photon_hdf5_with_several_spots_names_variable(tmp_path):
    path = photon_hdf5(tmp_path / "a.h5", spots=("photon_data0", "photon_data1"))
    with pytest.raises(DedStreamError, match=r"photon_data0, photon_data1.*--variable"):
        read(path)
    assert len(events(read(path, variable="photon_data1"))) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"timestamps": None}, "damaged"),
        ({"timestamps": 3}, "damaged"),
        ({"timestamps": [0, 1, 2**62]}, "leaps"),
        ({"nanotimes": [1, 2]}, "one integer for each photon"),
        ({"nanotimes": [1, -2, 3]}, "negative"),
        ({"detectors": [1, 2, 1000]}, "numbered"),
        ({"nanotimes_specs/tcspc_unit": "ps"}, "--tick"),
        ({"measurement_specs/laser_repetition_rate": None}, "--period"),
    ],
)
def test_bad_photon_hdf5_is_refused(tmp_path, changes, message):
    with pytest.raises(DedStreamError, match=message):
        read(photon_hdf5(tmp_path / "a.h5", **changes))


def test_photon_hdf5_that_only_claims_its_photons_is_refused(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("photon_data/timestamps", (10**13,), np.int64, chunks=(1024,))
    with pytest.raises(DedStreamError, match="too small"):
        read(path)


def spc(path, words, *, clock_is_sync=1):
    path.with_suffix(".set").write_text(SET.format(clock_is_sync))
    path.write_bytes(np.array([1 << 31 | 400, *words], "<u4").tobytes())
    return path


def test_spc_overflows_gaps_and_invalid_photons(tmp_path):
    invalid, overflow, gap = 1 << 31, 1 << 30, 1 << 29
    adc = 4000 << 16
    words = [adc | 5, invalid | adc | 50, overflow | adc | 1, invalid | overflow | 3, adc | 9]
    packets = read(spc(tmp_path / "a.spc", [*words, gap | adc | 500, adc | 600]))
    assert events(packets)[:, :2].tolist() == [[5, 95], [4097, 95], [4 * 4096 + 600, 95]]
    assert watched(packets) == [(0, 4 * 4096 + 9), (4 * 4096 + 501, 4 * 4096 + 601)]
    assert packets[0].gates[:2, 1:].ravel()[:6].tolist() == [0, 0, 50, 95, 51, 1096]


def test_spc_on_its_own_clock_says_that_periods_are_approximate(tmp_path, caplog):
    path = spc(tmp_path / "a.spc", [4000 << 16 | 100], clock_is_sync=0)
    assert events(read(path, period=25e-9))[:, :2].tolist() == [[160, 95]]
    assert "approximate" in caplog.text


def test_a_tac_range_in_nanoseconds(tmp_path):
    path = spc(tmp_path / "a.spc", [4000 << 16 | 100])
    path.with_suffix(".set").write_text(SET.format(1).replace("4.096e-08", "40.96"))
    assert read(path)[0].rig.tick_s == pytest.approx(10e-12)


def test_spc_markers_make_an_image(tmp_path):
    marker, pixel, line, frame = 1 << 31 | 1 << 28, 1 << 12, 2 << 12, 4 << 12
    counts = np.arange(1, 13).reshape(3, 4)
    words = []
    for start in (10, 2000):
        words.append(marker | frame | start)
        for row, column in np.ndindex(counts.shape):
            now = start + 10 + 500 * row + 100 * column
            words.append(marker | pixel | (0 if column else line) | now)
            words += [4000 << 16 | now + 5 * (1 + k) for k in range(counts[row, column])]
    path = spc(tmp_path / "a.spc", [*words, marker | frame | 4000])
    photons, periods = image(read(path))
    assert np.array_equal(photons, 2 * counts)
    assert np.all(periods == 200)
    assert read(path, shape=(1, 1))[0].rig.shape == (1, 1)


@pytest.mark.parametrize(("modules", "channels"), [(1, 1), (2, 2)])
def test_spc_routes_share_a_dead_time_only_within_a_module(tmp_path, modules, channels):
    rng = np.random.default_rng(0)
    rows = []
    for module in range(modules):
        times = np.cumsum(4 + rng.geometric(0.05, 2000))
        routes = rng.choice([0, 1, 8, 9] if modules == 1 else [8 * module, 8 * module + 1], 2000)
        rows += zip(times.tolist(), routes.tolist(), strict=True)
    times, routes = np.array(sorted(rows)).T
    overflows = np.diff(times // 4096, prepend=0)
    words = overflows << 30 | 4000 << 16 | routes << 12 | times % 4096
    packets = read(spc(tmp_path / "a.spc", words))
    assert packets[0].rig.channels == channels
    assert np.array_equal(events(packets)[:, 2], routes // 8 * (modules - 1))


def test_photon_hdf5_offsets_put_every_detector_on_one_axis(tmp_path):
    path = photon_hdf5(tmp_path / "a.h5", nanotimes=np.array([300, 340, 300], np.uint16))
    with h5py.File(path, "a") as file:
        file["setup/detectors/id"] = [4, 9]
        file["setup/detectors/tcspc_offset"] = [0, 40]
    packets = read(path)
    rig = packets[0].rig
    assert rig.origin_s + events(packets)[:, 1] * rig.tick_s == pytest.approx([30e-9] * 3)


def test_ht2_and_pt2(tmp_path):
    ht2, pt2 = bytearray(760), bytearray(728)
    ht2[:19], pt2[:12] = b"HydraHarp\0\0\0\0\0\0\0" + b"2.0", b"PicoHarp 300"
    for header, values in ((ht2, {340: 2, 664: 2, 752: 11}), (pt2, {340: 1, 348: 2, 720: 11})):
        for offset, value in values.items():
            struct.pack_into("<i", header, offset, value)
    for header, code, tick in ((ht2, 0x01010204, 1), (pt2, 0x00010203, 4)):
        rows = sorted([(period * 40_000, 0, SYNC) for period in range(1, 11)] + [(80_123, 0, 1)])
        (path := tmp_path / "old").write_bytes(header + encode(code, rows).tobytes())
        packets = read(path)
        assert packets[0].rig.period_s == pytest.approx(40e-9 * tick)
        assert events(packets).tolist() == [[1, 123, 0]]
