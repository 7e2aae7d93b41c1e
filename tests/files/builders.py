"""Files for the readers' tests, and plain ways to see what was read."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.packets.validation import Largest, check_packet

SIGMA = {"pulse_sigma": 100e-12}
TICKS = {"tick": 10e-12, **SIGMA}
TIMED = {"period": 10e-9, "dead_time": 0.0, **TICKS}


def opened(path, **flags):
    """The rig and the packets, after checking that a counter would take them all."""
    recording = open_recording(path, ReadOptions(**flags))
    packets = list(recording.packets())
    for packet in packets:
        check_packet(packet, Largest.of(packet))
    assert [packet.span[0] for packet in packets] == [0, *(p.span[1] for p in packets[:-1])]
    assert packets[-1].span[1] == recording.periods
    assert [packet.end for packet in packets] == [False] * (len(packets) - 1) + [True]
    return recording.rig, packets


def counts_in(path, **flags):
    """(rows, columns, ticks): the photons of a file without a period index."""
    rig, packets = opened(path, **flags)
    counts = np.zeros((rig.pixels, rig.ticks), np.int64)
    visited = np.concatenate([packet.dwells[:, 0] for packet in packets])
    assert sorted(visited) == list(range(rig.pixels))
    for packet in packets:
        np.add.at(counts, (packet.pixel, packet.tick), 1)
        if packet.detected is not None:
            rows = packet.detected.astype(np.int64)
            counts[packet.dwells[:, 0], : rows.shape[1]] += rows
    return counts.reshape(*rig.shape, -1)


def tags_in(path, **flags):
    """Rows of (period, tick, pixel, channel), in the order they were read."""
    rows = []
    for packet in opened(path, **flags)[1]:
        columns = packet.period.astype(np.int64) + packet.span[0], packet.tick
        others = [c if len(c) else 0 * packet.tick for c in (packet.pixel, packet.channel)]
        rows.append(np.column_stack([*columns, *others]))
    return np.concatenate(rows)


def random_cube(shape=(3, 4), bins=1000, seed=0):
    """Counts with a pulse and a floor, but none in the second pixel."""
    rng = np.random.default_rng(seed)
    pulse = np.exp(-0.5 * ((np.arange(bins) - 0.4 * bins) / (bins / 100)) ** 2)
    cube = rng.poisson(0.01 + pulse, (*shape, bins))
    cube.reshape(-1, bins)[1:2] = 0
    return cube


def cells_of(cube, dtype=np.uint16, *, columns=True):
    """Each pixel's photon times, in no order."""
    rng = np.random.default_rng(1)
    cells = np.empty(cube.shape[:-1], object)
    for pixel in np.ndindex(cells.shape):
        times = rng.permutation(np.repeat(np.arange(cube.shape[-1]), cube[pixel])).astype(dtype)
        cells[pixel] = times.reshape((-1, 1) if columns else (1, -1))
    return cells


def save(path, variables, version="7"):
    """A MAT file of version 6, 7 or 7.3."""
    if version != "7.3":
        scipy.io.savemat(path, variables, appendmat=False, do_compression=version == "7")
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _put(group, name, value):
    if isinstance(value, dict):
        member, kind = group.create_group(name), "struct"
        for field, child in value.items():
            _put(member, field, child)
    elif scipy.sparse.issparse(value):
        member, kind = group.create_group(name), "double"
        member.update({"data": value.data, "ir": value.indices, "jc": value.indptr})
        member.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif isinstance(value, str):
        letters = np.frombuffer(value.encode("utf-16-le"), "<u2")
        member, kind = group.create_dataset(name, data=letters[:, None]), "char"
        member.attrs["MATLAB_int_decode"] = 2
    elif (array := np.atleast_2d(value)).dtype == object:
        store, references = (
            group.file.require_group("#refs#"),
            np.empty(array.shape, h5py.ref_dtype),
        )
        for at in np.ndindex(array.shape):
            references[at] = _put(store, str(len(store)), array[at]).ref
        member, kind = group.create_dataset(name, data=references.T), "cell"
    elif not array.size:
        member, kind = group.create_dataset(name, data=np.uint64(array.shape)), "double"
        member.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        kind = {"float64": "double", "float32": "single"}.get(array.dtype.name, array.dtype.name)
        member = group.create_dataset(name, data=array.T)
    member.attrs["MATLAB_class"] = np.bytes_(kind)
    return member


def octave(script, folder):
    """What Octave prints for a script run in `folder`."""
    if not (program := shutil.which("octave-cli") or shutil.which("octave")):
        pytest.skip("Octave is not installed")
    command = [program, "--norc", "--no-history", "--quiet", "--eval", script]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout
