"""Other people's files, against other people's readers."""

import numpy as np
import ptufile
import pytest
import tttrlib

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers import timetags
from ded_stream.offline.opening import open_source
from ded_stream.taggers.decoders import PicoQuantDecoder
from tests.files.readers.timetags.builders import read
from tests.taggers.builders import decode, events, image, make_rig


def test_only_time_tags_are_recognised(data):
    found = {
        path.name
        for path in data.glob("*/*")
        if path.is_file() and timetags.recognises(path, path.read_bytes()[: 2**12])
    }
    assert found == {
        *("beads.ptu", "v30_t2.ptu", "v20.ht3", "topfluorPE_2_1_1_1.pt3", "test_noise.spc"),
        *("v10.ht3", "tttrmode0ns.ptu", "photon_hdf5_min.h5", "faulty_sync.timeres", "m000.spc"),
    }


def test_beads_is_the_image_that_ptufile_sees(data):
    path = data / "timetags/beads.ptu"
    packets = read(path)
    photons, periods = image(packets)
    assert (packets[0].rig.channels, photons.shape, photons.sum()) == (2, (50, 50), 37_384)
    assert periods.min() >= 39_999 and periods.max() <= 40_000
    with ptufile.PtuFile(path) as file:
        theirs = file.decode_image(dtime=-1, channel=-1, frame=0).squeeze()
    # ptufile rounds the pixel time to whole periods, which moves a photon or two.
    assert abs(photons - theirs).sum() <= 4
    assert len(events(read(path, channel=1))) == 20_954


def test_recorded_records_decode_live_as_ptufile_decodes_them(data):
    with ptufile.PtuFile(data / "timetags/beads.ptu") as file:
        records, theirs = file.read_records(), file.decode_records()
        rig = make_rig(period_s=file.global_resolution, tick_s=16e-12, channels=2)
        decoder = PicoQuantDecoder(rig, int(file.record_type), channels=[0, 1])
    found = events(decode(decoder, records, range(1, len(records), 4099)))
    theirs = theirs[theirs["channel"] >= 0]
    for column, name in enumerate(["time", "dtime", "channel"]):
        assert np.array_equal(found[:, column], theirs[name])


def test_t2_without_a_sync_needs_a_period_and_says_what_that_means(data, caplog):
    path = data / "timetags/v30_t2.ptu"
    with pytest.raises(DedStreamError, match="--period"):
        read(path)
    found = events(read(path, period=1e-6))
    theirs = ptufile.PtuFile(path)
    with theirs:
        times = theirs.decode_records()
    assert np.array_equal(found[:, 0] * 10**6 + found[:, 1], times["time"][times["channel"] == 0])
    assert "has no sync" in caplog.text


def test_ht3_matches_tttrlib_and_is_gated_to_what_records_reach(data):
    path = data / "timetags/v20.ht3"
    packets, theirs = read(path), tttrlib.TTTR(str(path), "HT3")
    found, rig = events(packets), packets[0].rig
    assert (len(found), rig.channels) == (44_141, 4)
    assert rig.period_s == pytest.approx(1001.1e-9, rel=1e-4)
    assert rig.range_gate_s == pytest.approx((0, 524.288e-9))
    assert np.array_equal(found[:, 0], theirs.macro_times)
    assert np.array_equal(found[:, 1], theirs.micro_times)
    assert np.array_equal(found[:, 2], theirs.routing_channels)
    with pytest.raises(DedStreamError, match="--range-gate"):
        read(path, range_gate=(0, 900e-9))


def test_pt3_channels_share_one_dead_time(data):
    path = data / "timetags/topfluorPE_2_1_1_1.pt3"
    packets = read(path)
    found, rig = events(packets), packets[0].rig
    assert (len(found), rig.channels, rig.tick_s) == (973_337, 1, 16e-12)
    assert rig.period_s == pytest.approx(12.7987e-9, rel=1e-5)
    assert np.diff(found[:, 0] * rig.period_s + found[:, 1] * rig.tick_s).min() > 87e-9
    one = read(path, channel=0)
    assert len(events(one)) == 482_775
    assert sum(len(packet.gates) for packet in one if packet.gates is not None) > 490_000


def test_spc_matches_its_decoding_as_text(data):
    packets = read(data / "timetags/test_noise.spc")
    assert np.array_equal(events(packets)[:, :2], np.loadtxt(data / "timetags/test_noise.asc"))
    assert packets[0].rig.tick_s == pytest.approx(2.4430455e-12)


def test_spc_without_its_settings_asks_for_them(data, tmp_path):
    (path := tmp_path / "alone.dat").write_bytes((data / "timetags/test_noise.spc").read_bytes())
    with pytest.raises(DedStreamError, match=r"--tick.*--period"):
        read(path)
    assert len(events(read(path, tick=2.443e-12, period=9.5e-9))) == 6114


def test_awkward_files(data, caplog):
    assert len(events(read(data / "awkward/v10.ht3"))) == 32
    assert caplog.text.count("promises 72,463,591 records") == 1
    with pytest.raises(DedStreamError, match="no header"):
        read(data / "awkward/tttrmode0ns.ptu")
    with pytest.raises(DedStreamError, match=r"--tick.*--period"):
        read(data / "awkward/photon_hdf5_min.h5")


def test_two_modules_each_have_a_dead_time_of_about_130_ns(data):
    options = ReadOptions(tick=3.3e-12, period=13.5e-9, pulse_sigma=2e-10)
    rig = open_source(data / "timetags/m000.spc", options).rig
    assert rig.channels == 2
    assert rig.dead_time_s == pytest.approx(130e-9, rel=0.03)


def test_a_sync_count_that_disagrees_with_its_header_is_a_doubt(data):
    [doubt] = read(data / "awkward/faulty_sync.timeres")[0].rig.doubts
    assert "ran for 10 s" in doubt.message and doubt.invalidates
