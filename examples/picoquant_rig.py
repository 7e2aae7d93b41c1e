"""Sends a PicoQuant tagger's T3 records to ded-stream, through the vendor's snAPI.

NOT RUN ON HARDWARE: it is tested against a stand-in for snAPI. Set the rig's numbers to yours.
Usage: python picoquant_rig.py [ENDPOINT [SECONDS]]
"""

import sys
import time

from snAPI.Main import MeasMode, snAPI

from ded_stream import Rig
from ded_stream.client.vendors import PicoQuantSender

BUFFER = 2**27  # Records.
FASTEST = 80e6  # Records per second that the tagger can deliver.


def main(endpoint="tcp://127.0.0.1:5555", seconds=10):
    tagger = snAPI()
    if not tagger.getDevice():
        sys.exit("No tagger was found. Is it plugged in, and closed in other programs?")
    if not tagger.initDevice(MeasMode.T3):
        sys.exit("The tagger could not be set to T3 mode: see snAPI's log.")
    rig = Rig(
        shape=(1, 1),
        period_s=100e-9,
        tick_s=tagger.deviceConfig["Resolution"] * 1e-12,
        dead_time_s=50e-9,
        gating="free-running",
        pulse_sigma_s=200e-12,
    )
    with PicoQuantSender(endpoint, rig, "MultiHarp T3", channels=[0]) as sender:
        tagger.raw.startBlock(round(1000 * float(seconds)), BUFFER)
        finished = False
        polled = time.monotonic()
        while not finished:
            time.sleep(0.02)
            finished = tagger.raw.isFinished()
            block = tagger.raw.getBlock()
            # snAPI clears a full buffer and only logs it, so a long wait counts as a loss.
            waited = time.monotonic() - polled
            polled += waited
            sender.send_records(block, lost_s=0 if waited * FASTEST > BUFFER else None)


if __name__ == "__main__":
    main(*sys.argv[1:])
