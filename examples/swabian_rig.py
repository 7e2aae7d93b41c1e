"""Sends a Swabian Time Tagger's tags to ded-stream, through the vendor's library.

NOT RUN ON HARDWARE: it is tested against a stand-in for the library. Set the rig's numbers and the
inputs to yours. Usage: python swabian_rig.py [ENDPOINT [SECONDS]]
"""

import sys

from ded_stream import Rig
from ded_stream.client.vendors import SwabianSender

try:
    from Swabian import TimeTagger
except ImportError:  # Older versions of the vendor's package.
    import TimeTagger

SYNC, DETECTOR = 1, 2
RIG = Rig(
    shape=(1, 1),
    period_s=100e-9,
    tick_s=1e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=200e-12,
)


class Forward(TimeTagger.CustomMeasurement):
    def __init__(self, tagger, sender):
        super().__init__(tagger)
        self.sender = sender
        self.register_channel(SYNC)
        self.register_channel(DETECTOR)
        self.finalize_init()

    def process(self, incoming_tags, begin_time, end_time):
        self.sender.send_tags(incoming_tags)


def main(endpoint="tcp://127.0.0.1:5555", seconds=10):
    tagger = TimeTagger.createTimeTagger()
    tagger.setConditionalFilter(trigger=[DETECTOR], filtered=[SYNC])  # Spares the USB link.
    with SwabianSender(endpoint, RIG, sync=SYNC, channels=[DETECTOR]) as sender:
        measurement = Forward(tagger, sender)
        try:
            measurement.startFor(round(1e12 * float(seconds)), clear=False)
            measurement.waitUntilFinished()
        finally:
            measurement.stop()
    TimeTagger.freeTimeTagger(tagger)


if __name__ == "__main__":
    main(*sys.argv[1:])
