"""Time taggers' files: PicoQuant's PTU, HT3 and PT3, Becker & Hickl's SPC, and Photon-HDF5.

The readers are imported late, since they bring Numba with them.
"""

from pathlib import Path

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.timetags.signatures import HEAD_BYTES, identify
from ded_stream.files.recording import Contents, Recording


def recognises(path: Path, head: bytes) -> bool:
    """Whether the file, which starts with `head`, is one of these formats."""
    return identify(path, head) is not None


def read(path: Path, options: ReadOptions) -> Contents:
    """What the file holds. Raises DedStreamError if it is damaged, or of another format."""
    from ded_stream.files.readers.timetags import photon_hdf5, picoquant, spc
    from ded_stream.files.readers.timetags.source import contents_of

    with path.open("rb") as file:
        kind = identify(path, file.read(HEAD_BYTES))
    match kind:
        case "PicoQuant":
            source = picoquant.source(path)
        case "SPC":
            source = spc.source(path)
        case "Photon-HDF5":
            source = photon_hdf5.source(path, options.variable)
        case "bare records":
            raise DedStreamError(
                f"{path} looks like PicoQuant records with no header, so their type and units are "
                "unknown: save them as PTU, or send them as docs/rigs.md shows"
            )
        case _:
            raise DedStreamError(f"{path} is not a PTU, HT3, PT3, SPC or Photon-HDF5 file")
    return contents_of(source, options)


def follow(path: Path, options: ReadOptions, *, idle_s: float = 10.0) -> Recording:
    """A PTU file that is still being written. Its packets come as the records do.

    They end once the header's record count is filled in and reached, or when the file has not
    grown for `idle_s` seconds. Raises DedStreamError if no header and photons come in that time.
    """
    from ded_stream.files.readers.timetags.following import growing_recording

    return growing_recording(path, options, idle_s)
