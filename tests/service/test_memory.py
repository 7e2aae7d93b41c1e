import platform
import subprocess
import sys
from pathlib import Path

import pytest

GROWTH_IN_A_NEW_THREAD = """
import os, sys, threading
import numpy as np
from ded_stream.service.memory import reuse_freed_memory
from tests.processes import memory_mb

def make_frames():
    before = memory_mb(os.getpid())
    frames = [np.ones(2**24, np.uint8) for _ in range(4)]
    print(memory_mb(os.getpid()) - before)

if sys.argv[1] == "reserved":
    reuse_freed_memory()
for thread in set(threading.enumerate()) - {threading.current_thread()}:
    thread.join()
threading.Thread(target=make_frames).start()
"""


def growth_mb(mode):
    command = [sys.executable, "-c", GROWTH_IN_A_NEW_THREAD, mode]
    root = Path(__file__).parents[2]
    return float(subprocess.run(command, cwd=root, check=True, capture_output=True).stdout)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is tuned")
def test_the_first_frames_of_any_thread_need_no_fresh_memory():
    assert growth_mb("plain") > 56
    assert growth_mb("reserved") < 8
