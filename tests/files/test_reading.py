import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from click.testing import CliRunner

import ded_stream as ded
from ded_stream.cli.commands.inspect import command as inspect
from ded_stream.errors import DedStreamError
from ded_stream.files import reading
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.files.recording import Contents
from ded_stream.model.packet import Packet
from tests.files.builders import SIGMA, TICKS, TIMED, cells_of, opened, random_cube, save
from tests.files.readers.vendors.builders import phu, sdt


@pytest.fixture
def times(tmp_path):
    np.savez(tmp_path / ("long" * 40), time=np.arange(100) ** 3)
    return next(tmp_path.iterdir())


def test_every_missing_setting_is_asked_for_at_once(times):
    with pytest.raises(DedStreamError, match=r"--tick.*--period.*--dead-time.*--pulse-sigma"):
        open_recording(times)
    with pytest.raises(DedStreamError, match="--pulse-sigma or --pulse"):
        opened(times, **TIMED | {"pulse_sigma": None})


def test_a_stand_in_yields_to_the_file_and_the_file_to_the_flags(tmp_path):
    path = save(tmp_path / "a.mat", {"t": cells_of(random_cube()), "tr": 1e-8, "binRes": 1e-11})
    np.save(tmp_path / "pulse.npy", [1, 5, 2])
    stand_in = {"period_s": 1.0, "pulse_sigma_s": 3e-10}
    rig = open_recording(path, ReadOptions(tick=5e-12), stand_in=stand_in).rig
    assert (rig.period_s, rig.tick_s, rig.pulse_sigma_s) == (1e-8, 5e-12, 3e-10)
    rig = open_recording(path, ReadOptions(pulse=tmp_path / "pulse.npy"), stand_in=stand_in).rig
    assert (rig.pulse_sigma_s, rig.pulse.step_s) == (None, 1e-11)
    with pytest.raises(DedStreamError, match="not both"):
        opened(path, pulse=tmp_path / "pulse.npy", **SIGMA)


def test_each_reading_is_a_new_run_of_a_stream_named_after_the_file(times):
    recording = open_recording(times, ReadOptions(**TIMED))
    first, second = next(recording.packets()), next(recording.packets())
    assert first.stream == second.stream == "long" * 25
    assert first.run != second.run


def test_packets_that_are_already_named_keep_their_names(times, monkeypatch):
    def packets(rig):
        yield Packet(rig, (0, 1), stream="own", run="r", seq=7)

    contents = Contents("made up", {"shape": (1, 1)}, packets, named=True)
    monkeypatch.setattr(reading, "read_contents", lambda *_: contents)
    [packet] = open_recording(times, ReadOptions(**TIMED)).packets()
    assert (packet.stream, packet.run, packet.seq, packet.end) == ("own", "r", 7, False)


def test_inspect_says_what_is_there_and_what_is_missing(tmp_path):
    cube = random_cube()
    path = str(save(tmp_path / "a.mat", {"t\x1b[2J": cells_of(cube)}))
    text = CliRunner().invoke(inspect, [path]).output
    assert all(part in text for part in ("3 × 4", f" {cube.sum()}\n", "--tick:", r"t\x1b[2J"))
    text = CliRunner().invoke(inspect, [path, "--tick", "8ps", "--pulse-sigma", "80ps"]).output
    assert text.split()[-2:] == ["missing", "nothing"]


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "empty"), (bytes(range(256)) * 9, "any known format"), (b"Dear all,\n", "numbers")],
    ids=["empty", "binary", "prose"],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(DedStreamError, match=message):
        open_recording(tmp_path / "a.mat")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", cells_of(random_cube()))
    with pytest.raises(DedStreamError, match="pickled"):
        opened(tmp_path / "a.npy", **TICKS)


def test_hdf5_links_lead_neither_to_other_files_nor_round_in_circles(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["counts"] = random_cube()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["counts"] = h5py.ExternalLink(tmp_path / "other.h5", "counts")
        group = file.create_group("g")
        group["again"] = group
    with pytest.raises(DedStreamError, match="no photons"):
        opened(tmp_path / "a.h5", **TICKS)


def samples(folder):
    cube = random_cube((2, 2), 100)
    mixture = {"s": {"c": cells_of(cube), "note": "x", "tr": 1e-8}}
    paper = {"detTime": np.arange(9.0), "frameNum": np.arange(9.0), "T_holdoff": 48.0}
    sparse = {"m": scipy.sparse.csc_array(cube[0].astype(float))}
    for number, (variables, version) in enumerate(
        [(mixture, "6"), (mixture, "7"), (paper, "6"), (sparse, "6")]
    ):
        yield save(folder / f"{number}.mat", variables, version).read_bytes()
    np.save(folder / "a.npy", cube.astype(np.uint8))
    np.savez_compressed(folder / "a.npz", counts=cube)
    yield from ((folder / name).read_bytes() for name in ("a.npy", "a.npz"))
    yield phu(folder / "a.phu", [cube[0, 0]]).read_bytes()
    yield sdt(folder / "a.sdt", [cube]).read_bytes()
    yield b"period,tick,pixel\n1,20,0\n2,30,1\n5,7,0\n"


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning")
def test_damage_anywhere_ends_in_packets_or_one_message(tmp_path):
    rng, refused, trials = np.random.default_rng(0), 0, 0
    for sample in samples(tmp_path):
        for trial in range(80):
            damaged = np.frombuffer(sample, np.uint8).copy()
            damaged[rng.integers(len(sample), size=2)] = rng.integers(256, size=2)
            (tmp_path / "x").write_bytes(
                damaged[: rng.integers(len(sample)) if trial < 20 else None]
            )
            trials += 1
            try:
                next(open_recording(tmp_path / "x", ReadOptions(**TIMED)).packets())
            except DedStreamError:
                refused += 1
    assert trials / 3 < refused < trials


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**29, 2**29))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
for path in sys.argv[1:]:
    try:
        options = ReadOptions(tick=1e-11, period=1e-8, pulse_sigma=1e-10, dead_time=0.0)
        print(sum(packet.events for packet in open_recording(path, options).packets()))
    except DedStreamError as error:
        print(error)
"""


def read_under_a_cap(monkeypatch, *paths):
    """A line for each file, from a process with 512 MiB and 30 s."""
    if sys.platform != "linux":
        pytest.skip("memory is capped only on Linux")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_absurd_files_are_refused_under_a_cap_on_memory_and_time(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "hollow", "w") as file:
        file.create_dataset("counts", (10**6, 10**6, 1000), "u1", chunks=True)
    with (tmp_path / "short").open("wb") as file:
        header = {"descr": "<u8", "fortran_order": False, "shape": (10**6, 10**6, 10**3)}
        np.lib.format.write_array_header_1_0(file, header)
    save(tmp_path / "tall", {"m": scipy.sparse.csc_array(([1.0], [5], [0, 1]), (2**31 - 1, 1))})
    save(tmp_path / "heavy", {"m": scipy.sparse.csc_array(np.eye(20) * 1e15)})
    (tmp_path / "wide").write_text("period,tick,row,column\n1,2,1000000,1000000\n3,4,0,0\n")
    (tmp_path / "line").write_text("1," * 2**23)
    (tmp_path / "digits").write_text(("1" * 399 + "x\n") * 5000)
    (tmp_path / "deep").write_text("[" * 10**6)
    sdt(tmp_path / "blocks", [np.zeros((2, 2, 8))], claimed_bytes=2**31)
    phu(tmp_path / "curves", [np.zeros(8)], claimed_bins=2**40)
    (tmp_path / "axis").write_text(
        "t_ps,counts\n" + "".join(f"{t},1\n" for t in [*range(9), 10**7])
    )
    reasons = {"hollow": "almost none", "short": "cut short", "tall": "limit", "heavy": "limit"}
    reasons |= {"wide": "limit", "line": "megabytes", "digits": "numbers", "deep": "damaged"}
    reasons |= {"blocks": "over 1 GiB", "curves": "damaged", "axis": "at most 4,194,304"}
    lines = read_under_a_cap(monkeypatch, *(tmp_path / name for name in reasons))
    for line, reason in zip(lines, reasons.values(), strict=True):
        assert reason in line


def test_a_file_larger_than_memory_is_streamed(tmp_path, monkeypatch):
    cube = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint64, (520, 520, 1000))
    cube[::50, ::50, 400] = 3  # Over 2 GiB, nearly all of it a hole in the file.
    del cube
    assert read_under_a_cap(monkeypatch, tmp_path / "a.npy") == [str(11 * 11 * 3)]


@pytest.mark.parametrize(
    ("file", "variable", "shape", "photons"),
    [
        ("lidar/tower.mat", None, (160, 160), 94_534),
        ("lidar/data_face.mat", None, (340, 340), 955_670),
        ("lidar/two_layer.mat", None, (100, 100), 507_713),
        ("lidar/objects.mat", None, (128, 128), 4_263_209_930),
        ("lidar/pyramid.json", None, (128, 9), 765_751_642),
        ("lidar/capture_1_0_inch.mat", "out", (1, 1), 20_241_635),
        ("lidar/capture_1_0_inch.mat", "accum", (1, 60), 20_241_635),
        ("timetags/tcspc_example.mat", None, (1, 1), 4977),
    ],
)
def test_real_files_lose_no_photon(data, file, variable, shape, photons):
    rig, packets = opened(data / file, variable=variable, **TICKS)
    assert (rig.shape, sum(packet.events for packet in packets)) == (shape, photons)


@pytest.mark.parametrize("file", ["awkward/data_supp.mat", "lidar/two_layer_obj.mat"])
def test_real_files_without_photons_say_so(data, file):
    with pytest.raises(DedStreamError, match="no photons"):
        opened(data / file, **TICKS)


def test_elephant_keeps_its_total_with_a_doubt(data):
    rig, packets = opened(data / "lidar/elephant.mat", **TICKS)
    assert (rig.shape, sum(packet.events for packet in packets)) == ((256, 256), 166_806)
    assert "fractional" in rig.doubts[0].message


def test_reindeer_takes_its_shape(data):
    path = data / "lidar/LR_Reindeer_2_50.mat"
    frame = ded.estimate(path, shape=(72, 88), pixel_order="column", pulse_sigma="140ps")
    errors = (frame.depth - scipy.io.loadmat(path)["depth"])[frame.valid]
    assert len(errors) > 300 and np.mean(np.abs(errors) < 0.1) > 0.9


@pytest.mark.parametrize("order", [None, "row", "column"])
def test_the_order_of_a_flat_list_is_not_assumed_in_silence(tmp_path, order):
    np.save(tmp_path / "flat.npy", np.random.default_rng(0).poisson(2, (6, 200)))
    flags = ["--shape", "2x3", "--bin-axis", "1", *(["--pixel-order", order] if order else [])]
    report = CliRunner().invoke(inspect, [str(tmp_path / "flat.npy"), *flags])
    assert report.exit_code == 0 and "2 × 3" in report.output
    assert ("--pixel-order column." in report.output) == (order is None)
