"""PTU files with any header, and a short way to read a file."""

from dataclasses import replace

from ptufile.ptufile import encode_tag

from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from tests.taggers.builders import MULTIHARP_T3, checked, encode

OPTIONS = ReadOptions(dead_time=50e-9, pulse_sigma=1e-9)


def ptu_header(records, code=MULTIHARP_T3, **changes):
    t3 = code >> 8 & 0xFF == 3
    tags = {
        "Measurement_Mode": 3 if t3 else 2,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": code,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": records,
        "MeasDesc_GlobalResolution": 100e-9 if t3 else 100e-12,
        "MeasDesc_Resolution": 100e-12,
    }
    parts = [encode_tag(k, value) for k, value in (tags | changes).items() if value is not None]
    return b"".join([b"PQTTTR\0\0", b"1.0.00\0\0", *parts, encode_tag("Header_End", None)])


def write_ptu(path, rows, code=MULTIHARP_T3, **changes):
    records = encode(code, rows)
    path.write_bytes(ptu_header(len(records), code, **changes) + records.tobytes())
    return path


def read(path, **options):
    return checked(open_recording(path, replace(OPTIONS, **options)).packets())
