"""Where the kernels' machine code is kept, and when it is out of date."""

import hashlib
import logging
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

log = logging.getLogger(__name__)

_OURS = "ded_stream."


def enable_cache(kernel: Any) -> None:
    configured = numba.config.CACHE_DIR
    root = Path(configured) if configured else _user_cache()
    folder = root / "ded-stream" / _fingerprint(kernel.__module__)
    # Without this folder Numba would pick one of its own, where stale code goes unnoticed.
    if _is_writable(folder):
        numba.config.CACHE_DIR = str(folder)
        with suppress(RuntimeError):  # A function with no source file.
            kernel.enable_caching()
        numba.config.CACHE_DIR = configured


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def _user_cache() -> Path:
    folder = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(folder or os.path.expanduser("~/.cache"))  # noqa: PTH111 (Path's raises if homeless)


@cache
def _fingerprint(name: str) -> str:
    """A hash of a module, and of the kernels and constants that it imports.

    Numba compiles those into a kernel, but its own cache looks at the kernel's file alone.
    """
    module = sys.modules[name]
    digest = hashlib.sha256(_compiler_source() + Path(module.__file__ or "").read_bytes())
    for key, value in sorted(vars(module).items()):
        if key.isupper() and _is_constant(value):
            digest.update(f"{key}={_as_text(value)}".encode())
    homes = {
        value.__module__
        for value in vars(module).values()
        if numba.extending.is_jitted(value)
        or hasattr(value, "_fields")
        or isinstance(value, numba.core.extending._Intrinsic)
    }
    for home in sorted(homes - {name}):
        if home.startswith(_OURS):
            digest.update(_fingerprint(home).encode())
    return digest.hexdigest()[:16]


@cache
def _compiler_source() -> bytes:
    return b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))


def _is_constant(value: object) -> bool:
    """Whether Numba would freeze it into machine code."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | str | np.generic | np.ndarray)


def _as_text(constant: object) -> str:
    if isinstance(constant, tuple):
        return f"({','.join(map(_as_text, constant))})"
    return constant.tobytes().hex() if isinstance(constant, np.ndarray) else repr(constant)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the pause, the first time that one of our kernels is missing from the cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and started.data["dispatcher"].__module__.startswith(_OURS):
            self.announced = True
            log.info("Compiling kernels for this machine. Later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
