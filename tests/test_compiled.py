"""The cache of machine code, as new processes see it, and how kernels are linked."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import ded_stream
from ded_stream.compiled import kernel, subroutine
from ded_stream.compiled.references import by_reference

INNER = "from ded_stream.compiled import inlined\n@inlined\ndef number():\n    return {}\n"
OUTER = """
import logging
from ded_stream.compiled import kernel
from ded_stream.inner import number
@kernel
def answer():
    return number()
logging.basicConfig(level=logging.INFO)
print(answer())
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "ded_stream"
    folder.mkdir()
    shutil.copytree(Path(ded_stream.__file__).with_name("compiled"), folder / "compiled")
    for name, text in {"__init__": "", "inner": INNER.format(1), "outer": OUTER}.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(package, cache):
    """What the kernel returned, and whether the process said that it was compiling."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", "import ded_stream.outer"],
        cwd=package.parent,
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
        check=True,
    )
    return int(done.stdout), "Compiling" in done.stderr


def test_a_kernel_is_reused_until_something_it_calls_changes(package, tmp_path):
    assert run(package, tmp_path / "cache") == (1, True)
    assert run(package, tmp_path / "cache") == (1, False)
    (package / "inner.py").write_text(INNER.format(2))
    assert run(package, tmp_path / "cache") == (2, True)


def test_a_cache_that_cannot_be_written_is_not_replaced_by_one_that_goes_stale(package, tmp_path):
    (tmp_path / "file").touch()
    assert run(package, tmp_path / "file" / "cache") == (1, True)
    (package / "inner.py").write_text(INNER.format(2))
    assert run(package, tmp_path / "file" / "cache") == (2, True)


@pytest.mark.parametrize("constant", ["{}", "({}, 0)", "np.r_[np.zeros(2000), {}, np.zeros(2000)]"])
def test_a_kernel_is_compiled_again_when_a_constant_that_it_imports_changes(
    package, tmp_path, constant
):
    read = "VALUE" + {"{": "", "(": "[0]", "n": "[2000]"}[constant[0]]
    outer = OUTER.replace("import number", "import VALUE").replace("number()", f"int({read})")
    (package / "outer.py").write_text(outer)
    for value in (1, 2):
        (package / "inner.py").write_text(f"import numpy as np\nVALUE = {constant.format(value)}")
        assert run(package, tmp_path / "cache") == (value, True)


class Inner(NamedTuple):
    values: np.ndarray
    step: int


class Outer(NamedTuple):
    scale: float
    inner: Inner


@subroutine
def scale_some(outer):
    for i in range(0, len(outer.inner.values), outer.inner.step):
        outer.inner.values[i] *= outer.scale
    return min(outer.inner.step, 100) ** outer.inner.step


@kernel
def scale_both(first, second):
    return scale_some(by_reference(first)) + scale_some(by_reference(second))


def test_references_reach_nested_arrays_and_keep_two_tuples_apart():
    first, second = np.ones(5), np.ones(5)
    assert scale_both(Outer(2.0, Inner(first, 2)), Outer(3.0, Inner(second, 3))) == 4 + 27
    np.testing.assert_array_equal([first, second], [[2, 1, 2, 1, 2], [3, 1, 1, 3, 1]])


def test_other_numba_code_in_the_process_is_unharmed():
    scale_both(*[Outer(2.0, Inner(np.ones(1), 1))] * 2)
    assert numba.njit(lambda base, power: min(base, 100) ** power)(3, 4) == 81
