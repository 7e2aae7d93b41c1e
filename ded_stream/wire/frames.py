"""Estimates as they are published. docs/protocol.md is the specification."""

import msgpack
import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.frame import Frame
from ded_stream.model.warnings import read_warnings

VERSION = 1
ESTIMATES = b"estimates/"
STATUS = b"status/"


def topic_of(stream: str) -> bytes:
    return ESTIMATES + stream.encode() + b"/"


def identity_of(frame: Frame) -> list[object]:
    """What tells a frame from the others of its stream."""
    identity: list[object] = [frame.run, *frame.span, frame.final]
    if "missing" in frame.fields:  # A cluster sends a final frame again once it is more whole.
        identity.append(int(np.count_nonzero(frame["missing"])))
    return identity


def encode_frame(frame: Frame) -> bytes:
    fields = {
        name: {"dtype": image.dtype.str, "data": image.tobytes(), "units": frame.units.get(name)}
        for name, image in frame.fields.items()
    }
    message = {
        "v": VERSION,
        "stream": frame.stream,
        "run": frame.run,
        "span": frame.span,
        "shape": frame.shape,
        "final": frame.final,
        "fields": fields,
        "period_s": frame.period_s,
        "settings": frame.settings,
        "warnings": frame.warnings,
        "time_s": frame.time_s,
    }
    return bytes(msgpack.packb(message))


def decode_frame(data: bytes) -> Frame:
    """Raises DedStreamError if `data` is not an estimate of this version."""
    try:
        message = msgpack.unpackb(data)
        if message["v"] != VERSION:
            raise ValueError(f"its version is {message['v']!r}")
        (rows, columns), (first, end) = message["shape"], message["span"]
        fields = message["fields"]
        return Frame(
            message["stream"],
            message["run"],
            (first, end),
            (rows, columns),
            message["final"],
            {
                name: np.frombuffer(field["data"], field["dtype"]).reshape(rows, columns)
                for name, field in fields.items()
            },
            {name: field.get("units") or "" for name, field in fields.items()},
            message.get("period_s"),
            message.get("settings", {}),
            read_warnings(message.get("warnings", [])),
            message.get("time_s"),
        )
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise DedStreamError(
            f"a message is not an estimate ({error}): is this the service's --publish endpoint?"
        ) from None
