import tracemalloc

import numpy as np
import ptufile
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ded_stream.errors import DedStreamError
from ded_stream.files.readers import timetags
from ded_stream.taggers.records import BLOCK, PICOQUANT, Unwrapper
from tests.files.readers.timetags.builders import OPTIONS, ptu_header, read, write_ptu
from tests.taggers.builders import (
    MARKER,
    MULTIHARP_T2,
    MULTIHARP_T3,
    SYNC,
    encode,
    events,
    image,
    scan_rows,
)

ROWS = [[period, period % 1000, 0] for period in range(1, 9000, 7)]
COUNTS = np.arange(12).reshape(3, 4) % 9 + 1
IMAGE = {
    "Measurement_SubMode": 3,
    "ImgHdr_Dimensions": 3,
    "ImgHdr_PixX": 4,
    "ImgHdr_PixY": 3,
    "ImgHdr_LineStart": 1,
    "ImgHdr_LineStop": 2,
    "ImgHdr_Frame": 3,
    "ImgHdr_TimePerPixel": 1e-3,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.bin"  # Formats are told by content.


@pytest.mark.parametrize("code", PICOQUANT, ids=lambda code: PICOQUANT[code].name)
def test_each_layout_agrees_with_ptufile(path, code):
    rng, t3 = np.random.default_rng(code), PICOQUANT[code].fine_ticks > 0
    times = np.sort(rng.integers(1, 10**6 if t3 else 10**9, 300)) * 16
    rows = [(t, 5, MARKER) if t % 5 == 0 else (t, t % 4001 * t3, 1 + t % 3) for t in times]
    with ptufile.PtuFile(write_ptu(path, rows, code)) as file:
        theirs, ours = file.decode_records(), Unwrapper(PICOQUANT[code]).tags(file.read_records())
    theirs = theirs[(theirs["channel"] >= 0) | (theirs["marker"] > 0)]
    photon = theirs["channel"] >= 0
    assert np.array_equal(ours.time, theirs["time"])
    assert np.array_equal(ours.kind[photon], theirs["channel"][photon])
    assert np.array_equal(ours.fine[~photon], theirs["marker"][~photon])
    assert not t3 or np.array_equal(ours.fine[photon], theirs["dtime"][photon])


@pytest.mark.parametrize("kind", ["PicoHarpT3", "GenericT3"])
def test_an_image_that_ptufile_wrote_comes_back(path, kind):
    cube = np.random.default_rng(0).poisson(0.05, (3, 5, 7, 2, 64)).astype(np.uint8)
    ptufile.imwrite(path, cube, 12.8e-9, 200e-12, 1e-5, record_type=ptufile.PtuRecordType[kind])
    packets = read(path)
    assert np.array_equal(image(packets)[0], cube.sum(axis=(0, 3, 4)))
    assert np.array_equal(np.bincount(events(packets)[:, 1]), cube.sum(axis=(0, 1, 2, 3)))
    assert np.array_equal(image(read(path, channel=1))[0], cube[..., 1, :].sum(axis=(0, 3)))


@pytest.mark.parametrize("promised", [0, -5, 10, 10**12, None])
def test_a_wrong_record_count_warns_once_and_loses_nothing(path, caplog, promised):
    write_ptu(path, ROWS, TTResult_NumberOfRecords=promised)
    with path.open("ab") as file:
        file.write(b"\x01\x02")  # Half a record.
    assert events(read(path)).tolist() == ROWS
    assert [record.levelname for record in caplog.records].count("WARNING") == 1


def test_a_file_over_two_gigabytes_is_streamed(path):
    records = encode(MULTIHARP_T3, [[1, 1, 0], [2**33, 2, 0]])
    with path.open("wb") as file:
        file.write(ptu_header(0) + records[:1].tobytes())
        file.seek(2**31, 1)  # A hole, which reads as the zeros that a crash can leave.
        file.write(records[1:].tobytes())
    read(write_ptu(path.with_name("warm"), ROWS))
    tracemalloc.start()
    found = events(read(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    path.unlink()
    assert found[found[:, 1] > 0].tolist() == [[1, 1, 0], [2**33, 2, 0]]
    assert peak < 50e6


def test_overflows_at_a_blocks_edge(path):
    records = np.full(2 * BLOCK + 2, 0xFE000001, np.uint32)
    records[[BLOCK - 2, BLOCK + 1, -1]] = 5 << 10 | 3
    path.write_bytes(ptu_header(len(records)) + records.tobytes())
    wraps = np.array([BLOCK - 2, BLOCK, 2 * BLOCK - 1])
    assert events(read(path))[:, 0].tolist() == (wraps * 1024 + 3).tolist()


def test_period_names_the_laser_behind_a_divided_sync(path):
    write_ptu(path, [(3, 10, 0), (3, 760, 0)])
    assert events(read(path, period=25e-9))[:, :2].tolist() == [[12, 10], [15, 10]]


@pytest.mark.parametrize("told", [{"HWSync_Divider": 8}, {"TTResult_SyncRate": 9_999_000}])
def test_t2_measures_its_period_from_the_syncs(path, told):
    syncs = [(round(1000.25 * period) + 40, 0, SYNC) for period in range(0, 801, 8)]
    photons = [(round(1000.25 * period) + 340, 0, 2) for period in range(3, 800, 4)]
    packets = read(write_ptu(path, sorted(syncs + photons), MULTIHARP_T2, **told))
    assert packets[0].rig.period_s == pytest.approx(100.025e-9, rel=1e-9)
    assert events(packets).tolist() == [[period, 300, 0] for period in range(3, 800, 4)]


@pytest.mark.parametrize(
    ("lines", "frame_after", "header", "visits"),
    [
        pytest.param([0, 1, 2] * 2, (2, 5), {}, [2, 2, 2], id="two frames"),
        pytest.param([0, 1, 2] * 2, (), {"ImgHdr_Frame": None}, [2, 2, 2], id="no frame marker"),
        pytest.param([0, 1, 2] * 2, (), {}, [2, 2, 2], id="frame marker never comes"),
        pytest.param([0, 1, 2, 1] * 2, (3,), {}, [2, 2, 2], id="extra lines"),
        pytest.param([0, 1, 2, 2], (), {"ImgHdr_Frame": None}, [1, 1, 1], id="extra, no marker"),
        pytest.param([0, 1, 2, 0], (2,), {}, [2, 1, 1], id="unfinished last frame"),
        pytest.param([1, 2, 0, 1, 2], (1,), {}, [1, 1, 1], id="starts mid-frame"),
        pytest.param([0, 1, 2], (), {"ImgHdr_TimePerPixel": None}, [1, 1, 1], id="no pixel time"),
        pytest.param([0, 1, 2], (), {"ImgHdr_TimePerPixel": 1e-6}, [1, 1, 1], id="wrong unit"),
        pytest.param([0, 1, 2], (), {"ImgHdr_LineStop": None}, [1, 1, 1], id="no stop marker"),
    ],
)
def test_the_image_is_never_shifted(path, lines, frame_after, header, visits):
    write_ptu(path, scan_rows(COUNTS, lines, frame_after=frame_after), **(IMAGE | header))
    photons, periods = image(read(path))
    assert photons.tolist() == (COUNTS * np.c_[visits]).tolist()
    assert np.all(periods == 10 * np.c_[visits])


def test_a_two_way_scan_runs_odd_rows_backwards(path):
    swept = np.array([COUNTS[0], COUNTS[1, ::-1], COUNTS[2]])
    write_ptu(path, scan_rows(swept, [0, 1, 2]), **IMAGE, ImgHdr_BiDirect=True)
    assert image(read(path))[0].tolist() == COUNTS.tolist()


def test_a_resonant_scan_lingers_at_the_edges_as_ptufile_says(path):
    rows = [(10, 1, MARKER), (20, 1, 0), (4010, 2, MARKER)]
    write_ptu(path, rows, **(IMAGE | {"ImgHdr_TimePerPixel": 0.1}), ImgHdr_SinCorrection=80)
    theirs = np.bincount(ptufile.ptufile.sinusoidal_correction(80, 4000, 4))
    assert abs(image(read(path))[1][0] - theirs).max() <= 2


def test_an_image_without_markers_is_one_pixel(path, caplog):
    assert read(write_ptu(path, ROWS, **IMAGE))[0].rig.shape == (1, 1)
    assert "one pixel" in caplog.text


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"MeasDesc_GlobalResolution": None}, "--period"),
        ({"MeasDesc_Resolution": float("nan")}, "--tick"),
        ({"MeasDesc_Resolution": "16 ps"}, "--tick"),
        ({"TTResultFormat_TTTRRecType": 0x00010399}, "record type 0x00010399"),
        (IMAGE | {"ImgHdr_PixX": 10**9}, "over the limit"),
        (IMAGE | {"ImgHdr_LineStart": 10**9}, "markers"),
    ],
)
def test_what_the_header_lacks_is_named(path, header, message):
    with pytest.raises(DedStreamError, match=message):
        read(write_ptu(path, ROWS, **header))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ptu_header(0), "no photons"),
        (ptu_header(0)[:20], "cut short"),
        (ptu_header(0)[:200], "cut short"),
        (b"HydraHarp\0" + b"\xff" * 900, "cut short"),
        (b"PicoHarp 300\0" + bytes(900), "cut short"),
        (ptu_header(0) + np.random.default_rng(0).bytes(40_000), "damaged"),
        (ptu_header(0, MULTIHARP_T2) + b"\xff" * 40_000, "damaged"),
        (ptu_header(0) + b"\x01" * 2**23, "stands still"),
    ],
    ids=range(8),
)
def test_damage_is_refused(path, content, message):
    path.write_bytes(content)
    with pytest.raises(DedStreamError, match=message):
        read(path)


def test_a_missing_channel_lists_the_others(path):
    with pytest.raises(DedStreamError, match="--channel one of 0, 3"):
        read(write_ptu(path, [(1, 1, 0), (2, 1, 3)]), channel=1)


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(0, 1100), st.integers(0, 255)), min_size=1, max_size=6))
def test_changed_bytes_give_packets_or_a_refusal(path, changes):
    content = bytearray(write_ptu(path, scan_rows(COUNTS, [0, 1, 2]), **IMAGE).read_bytes())
    for place, value in changes:
        content[place % len(content)] = value
    path.write_bytes(content)
    try:
        timetags.read(path, OPTIONS)
        assert read(path)
    except DedStreamError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("stopped_ms", "rate", "invalidates"),
    [(1000, 1000, []), (60_000, 1000, [False]), (60_000, 17, [True])],
)
def test_the_sync_count_must_cover_the_headers_duration(path, stopped_ms, rate, invalidates):
    rows = [(period, 5, 0) for period in range(0, 10**7, 10**4)]
    write_ptu(path, rows, TTResult_StopAfter=stopped_ms, TTResult_InputRate=rate)
    assert [doubt.invalidates for doubt in read(path)[0].rig.doubts] == invalidates
