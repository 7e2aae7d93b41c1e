"""PHU and SDT files, written from the vendors' layouts."""

import numpy as np
from ptufile.ptufile import encode_tag
from sdtfile.sdtfile import BLOCK_HEADER, FILE_HEADER, MEASURE_INFO


def phu(path, curves, *, claimed_bins=None):
    """Curve n has bins of 16 × (n + 1) ps, and lasted 2 s at 10 MHz."""

    def header(start):
        tags = [
            encode_tag("Measurement_Mode", 0),
            encode_tag("Measurement_SubMode", 1),
            encode_tag("HistoResult_NumberOfCurves", len(curves)),
            encode_tag("MeasDesc_Resolution", 16e-12),
        ]
        for number, curve in enumerate(curves):
            own = {
                "DataOffset": start + 4 * sum(map(len, curves[:number])),
                "HistogramBins": claimed_bins or len(curve),
                "MDescResolution": 16e-12 * (number + 1),
                "MDescStopAfter": 2000,
                "SyncRate": 10**7,
            }
            tags += [encode_tag(f"HistResDscr_{key}", value, number) for key, value in own.items()]
        return b"".join([b"PQHISTO\0", b"1.0.00\0\0", *tags, encode_tag("Header_End", None)])

    path.write_bytes(header(len(header(0))) + np.concatenate(curves).astype("<u4").tobytes())
    return path


def _record(fields, **values):
    record = np.zeros(1, np.dtype(fields).newbyteorder("<"))
    for name, value in values.items():
        record[name] = value
    return record.tobytes()


def sdt(path, images, *, claimed_bytes=None):
    """A block for each image, over a TAC range of 50 ns at a gain of 4."""
    rows, columns, bins = images[0].shape
    info = b"*IDENTIFICATION\r\n  ID        : \x04SPC Setup & Data File\x04\r\n*END\r\n"
    settings = _record(MEASURE_INFO, tac_r=50e-9, tac_g=4, adc_re=bins, scan_x=columns, scan_y=rows)
    start = len(_record(FILE_HEADER))
    content = _record(
        FILE_HEADER,
        revision=15,
        header_valid=0x5555,
        info_offs=start,
        info_length=len(info),
        meas_desc_block_offs=start + len(info),
        meas_desc_block_length=len(settings),
        no_of_meas_desc_blocks=1,
        data_block_offs=start + len(info) + len(settings),
        no_of_data_blocks=len(images),
    )
    content += info + settings
    for image in images:
        counts = image.astype("<u2").tobytes()
        offset = len(content) + len(_record(BLOCK_HEADER))
        places = {"data_offs": offset, "next_block_offs": offset + len(counts)}
        length = claimed_bytes or len(counts)
        content += _record(BLOCK_HEADER, block_type=0x61, block_length=length, **places) + counts
    path.write_bytes(content)
    return path
