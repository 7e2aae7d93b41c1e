import platform
import subprocess
import sys

import pytest

GROWTH_IN_A_NEW_THREAD = """
import resource, sys, threading
import numpy as np
from ded_stream.service.memory import reuse_freed_memory

def resident_mb():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize() / 2**20

def make_frames():
    before = resident_mb()
    frames = [np.ones(2**24, np.uint8) for _ in range(4)]
    print(resident_mb() - before)

if sys.argv[1] == "reserved":
    reuse_freed_memory()
for thread in set(threading.enumerate()) - {threading.current_thread()}:
    thread.join()
threading.Thread(target=make_frames).start()
"""


def growth_mb(mode):
    command = [sys.executable, "-c", GROWTH_IN_A_NEW_THREAD, mode]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is tuned")
def test_the_first_frames_of_any_thread_need_no_fresh_memory():
    assert growth_mb("plain") > 56
    assert growth_mb("reserved") < 8
