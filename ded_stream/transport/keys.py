"""CURVE keys in ZeroMQ's certificate format, which pyzmq and CZMQ read too."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from ded_stream.errors import DedStreamError

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"

_MAX_BYTES = 2**16
_LINE = r"""^\s*{}-key\s*=\s*["']([0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})["']"""


class KeyPair(NamedTuple):
    """Each in Z85, as ZeroMQ takes it."""

    public: bytes
    secret: bytes


def write_keys(name: Path, pair: KeyPair) -> tuple[Path, Path]:
    """Write NAME.key, and NAME.key_secret for its owner's eyes only. Never overwrites."""
    public, secret = Path(f"{name}{PUBLIC_SUFFIX}"), Path(f"{name}{SECRET_SUFFIX}")
    for path in (public, secret):
        if path.exists():
            raise DedStreamError(f"{path} exists already: choose another name, or delete it")
    name.parent.mkdir(parents=True, exist_ok=True)
    text = b'metadata\ncurve\n    public-key = "%s"\n' % pair.public
    with open(secret, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        file.write(b'# Keep this file secret.\n%s    secret-key = "%s"\n' % (text, pair.secret))
    public.write_bytes(text)
    return public, secret


def read_public_key(path: Path, flag: str) -> bytes:
    return _read(path, "public", flag, PUBLIC_SUFFIX)


def read_secret_key(path: Path, flag: str) -> bytes:
    return _read(path, "secret", flag, SECRET_SUFFIX)


def _read(path: Path, kind: str, flag: str, suffix: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES)
    except OSError as error:
        raise DedStreamError(f"cannot read {path} ({flag}): {error.strerror}") from None
    text = data.replace(b"\0", b"").decode("ascii", "ignore")  # Whatever an editor saved it as.
    if found := re.search(_LINE.format(kind), text, re.MULTILINE):
        return found[1].encode()
    raise DedStreamError(
        f"{path} holds no {kind} key: give {flag} a {suffix} file from `ded-stream keys`"
    )
