import struct

import numpy as np
import ptufile
import pytest

from ded_stream.errors import DedStreamError
from tests.files.builders import SIGMA, TIMED, counts_in, opened, random_cube
from tests.files.readers.vendors.builders import phu, sdt

CUBE = random_cube((3, 5), 256)


def test_phu_curves_are_those_that_ptufile_reads(tmp_path):
    path = phu(tmp_path / "a", [CUBE[0, 0], CUBE[1, 1]])
    with pytest.raises(DedStreamError, match=r"--channel 0: .*\n  --channel 1"):
        opened(path, **SIGMA)
    with ptufile.PhuFile(path) as file:
        curves = file.histograms()
    for channel, curve in enumerate(curves):
        assert np.array_equal(counts_in(path, channel=channel, **SIGMA)[0, 0, :256], curve)
    rig, packets = opened(path, channel=1, **SIGMA)
    assert (rig.tick_s, rig.period_s, packets[-1].span[1]) == (32e-12, 1e-7, 2 * 10**7)


def test_sdt_blocks_are_images(tmp_path):
    assert np.array_equal(counts_in(sdt(tmp_path / "a", [CUBE]), **SIGMA), CUBE)
    path = sdt(tmp_path / "b", [CUBE, CUBE[::-1]])
    assert np.array_equal(counts_in(path, channel=1, **SIGMA), CUBE[::-1])
    assert opened(path, channel=0, **SIGMA)[0].tick_s == pytest.approx(12.5e-9 / 256)
    with pytest.raises(DedStreamError, match=r"no --channel 2: choose from \[0, 1\]"):
        opened(path, channel=2, **SIGMA)


@pytest.mark.parametrize(("channel", "photons"), [(0, 5359), (1, 227_683)])
def test_a_real_sdt_file(data, channel, photons):
    rig, packets = opened(data / "timetags/SDT_c01.sdt", channel=channel, **SIGMA)
    assert (rig.shape, sum(packet.events for packet in packets)) == ((512, 512), photons)
    assert rig.tick_s == pytest.approx(46.84e-12, rel=1e-4)


def spc_630():
    """Four bytes for each photon: flags and route, 17 bits of clock, and 8 of ADC."""
    rng = np.random.default_rng(0)
    words = np.cumsum(rng.integers(1, 200, 500)) << 8 | rng.integers(0, 256, 500)
    return np.array([1 << 31 | 500, *words], "<u4").tobytes()


def qutag():
    return bytes(40) + b"".join(struct.pack("<QH", 10**9 + 7919 * n, n % 2) for n in range(99))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PicoHarp 300".ljust(16, b"\0") + b"2.0" + bytes(900), r"\(\.phd\).*ASCII"),
        (b"HydraHarp".ljust(16, b"\0") + b"2.0" + bytes(900), r"\(\.hhd\).*ASCII"),
        (b"TimeHarp 200".ljust(16, b"\0") + b"6.0" + bytes(900), r"\.t3r.*Photon-HDF5"),
        (spc_630(), "SPC-630.*Photon-HDF5"),
        (struct.pack("<3H", 0, 500, 0) + bytes(600), "SPC-630.*Photon-HDF5"),
        (qutag(), "quTAG.*--columns time,channel"),
    ],
    ids=range(6),
)
def test_other_formats_are_refused_by_name_with_what_to_export(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(DedStreamError, match=message):
        opened(tmp_path / "a", **TIMED)
