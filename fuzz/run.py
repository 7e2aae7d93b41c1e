"""Fuzz one decoder with atheris: python -m fuzz.run TARGET [libFuzzer's flags]

Keep what it finds as a test in tests/faults/test_fuzzed.py.
"""

import gc
import logging
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from types import FunctionType

import atheris

# Here a kernel that indexes out of bounds raises an error. Such code needs a cache of its own.
SCRATCH = Path(tempfile.gettempdir(), "ded-stream-fuzz")
os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(SCRATCH / "kernels")}


def instrument() -> None:
    """Show the fuzzer the branches of all our functions but the kernels, which Numba must read."""
    from numba.core.dispatcher import Dispatcher

    found = gc.get_objects()
    kernels = {each.py_func for each in found if type(each) in Dispatcher.__subclasses__()}
    for each in found:
        is_ours = type(each) is FunctionType and "ded_stream" in each.__code__.co_filename
        if is_ours and each not in kernels:
            atheris.instrument_func(each)


def main() -> None:
    from ded_stream.errors import DedStreamError
    from fuzz.targets import TARGETS, seeds

    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"name a target: {', '.join(TARGETS)}")
    target, flags = sys.argv[1], sys.argv[2:]

    def attempt(data: bytes) -> None:
        with suppress(DedStreamError):
            TARGETS[target](data)

    logging.disable()
    corpus = SCRATCH / target
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds(target)):
        (corpus / f"seed-{number}").write_bytes(seed)
        attempt(seed)
    instrument()
    limits = ["-max_total_time=60", "-timeout=20", "-rss_limit_mb=2048"]
    atheris.Setup([sys.argv[0], *limits, *flags, str(corpus)], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
