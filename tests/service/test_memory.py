import platform
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import zmq

from ded_stream.service import memory
from ded_stream.service.ingest.listener import Listener
from ded_stream.transport.encryption import Authenticator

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


@pytest.mark.parametrize(("gibibytes", "queued"), [(1, 8), (8, 15), (512, 64)])
def test_a_sender_waits_once_its_packets_could_fill_a_quarter_of_memory(
    monkeypatch, tmp_path, gibibytes, queued
):
    monkeypatch.setattr(memory, "_memory_bytes", lambda: gibibytes * 2**30)
    monkeypatch.chdir(tmp_path)
    packet, endpoint = bytes(2**22), "ipc://packets"  # TCP's own buffers vary with the kernel.
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        authenticator = Authenticator(context, None, None)
        with closing(Listener(context, zmq.PULL, endpoint, "--listen", authenticator)) as listener:
            sender.linger = 0
            sender.sndhwm = 1
            sender.connect(listener.endpoint)
            sent = 0
            while sender.poll(300 if sent > queued else 60_000, zmq.POLLOUT):
                sender.send(packet, copy=False)
                sent += 1
    assert queued < sent <= queued + 4  # The rest are on their way.
