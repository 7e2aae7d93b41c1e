"""Follows the README and the tutorials as a reader would, each in an empty folder.

    python scripts/follow_manual.py [--keep FOLDER] [PAGE ...]

It uses the ded-stream that is installed beside this Python. Each `sh` and `python` block is run,
and a `text` block after one is its expected output: the words must match, and the numbers roughly.
A comment above a block may say `not run`, or `keeps running` for one that has its own terminal.
"""

import argparse
import math
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).parents[1]
PATIENCE_S = 300

_BLOCK = re.compile(r"(?:<!-- ([\w ]+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
_NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")
_CLOCK = re.compile(r"^\d\d:\d\d:\d\d ", re.MULTILINE)


def follow(page: Path, folder: Path) -> None:
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "agg",
    }
    process, log = None, folder / ".none"
    with ExitStack() as stack:
        blocks = _BLOCK.findall(page.read_text(encoding="utf-8"))
        for number, (note, language, text) in enumerate(blocks):
            if note == "not run":
                continue
            if language == "text":
                _expect(text, process, log)
            elif language in ("sh", "python"):
                log = folder / f".output-{number}"
                program = ["bash", "-e"] if language == "sh" else [sys.executable, "-u"]
                process = subprocess.Popen(
                    [*program, "-c", text],
                    cwd=folder,
                    env=environment,
                    stdout=stack.enter_context(log.open("w")),
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
                stack.callback(_stop, process)
                if note != "keeps running" and bool(process.wait(PATIENCE_S)) != (note == "fails"):
                    sys.exit(f"{page}: status {process.returncode} from\n{text}\n{log.read_text()}")


def _stop(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGINT)
        process.wait(PATIENCE_S)


def _expect(text: str, process: subprocess.Popen[bytes] | None, log: Path) -> None:
    """`…` stands for what is left out."""
    deadline = time.monotonic() + PATIENCE_S
    for wanted in filter(None, map(str.strip, _CLOCK.sub("", text).replace("…", "\n").split("\n"))):
        while True:
            has_ended = process is None or process.poll() is not None
            if _holds(log.read_text(), wanted):
                break
            if has_ended or time.monotonic() > deadline:
                sys.exit(f"expected\n{wanted}\nbut the output is\n{log.read_text()}")
            time.sleep(0.1)


def _holds(output: str, wanted: str) -> bool:
    words = [
        re.escape(part).replace(r"\ ", r"\s+") for part in _NUMBER.split(" ".join(wanted.split()))
    ]
    numbers = [float(number.replace(",", "")) for number in _NUMBER.findall(wanted)]
    for found in re.finditer(f"({_NUMBER.pattern})".join(words), output):
        pairs = zip(numbers, found.groups(), strict=True)
        if all(math.isclose(a, float(b.replace(",", "")), rel_tol=0.1) for a, b in pairs):
            return True
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--keep", type=Path, help="Work here, and leave the files and pictures.")
    arguments = parser.parse_args()
    # A shell's background job ignores Ctrl-C, and so would every program that it starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as scratch:
        for page in arguments.pages or [ROOT / "README.md", *ROOT.glob("docs/tutorials/*.md")]:
            folder = Path(arguments.keep or scratch, page.stem)
            folder.mkdir(parents=True)
            follow(page, folder)
            print(f"followed {page.name}", flush=True)


if __name__ == "__main__":
    main()
