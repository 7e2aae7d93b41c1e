"""Flags that fill in or override what a file says about the rig."""

from typing import Any

import click

from ded_stream.files.options import ReadOptions
from ded_stream.options.types import DURATION, EXISTING_FILE, INTERVAL, TIME, OptionGroup

RIG_FLAGS: dict[str, dict[str, Any]] = {
    "--period": {"type": DURATION, "help": "The laser's period."},
    "--tick": {"type": DURATION, "help": "The unit of the timestamps."},
    "--dead-time": {"type": TIME, "help": "The detector's dead time."},
    "--electronics-dead-time": {"type": TIME, "help": "The timing electronics' dead time."},
    "--gating": {
        "type": click.Choice(["free-running", "synchronous"]),
        "help": "When the detector is armed again: at once, or at the start of a period.",
    },
    "--pulses": {"type": click.IntRange(1), "metavar": "N", "help": "Periods for each pixel."},
    "--pulse-sigma": {"type": DURATION, "help": "The σ of a Gaussian pulse."},
    "--pulse": {"type": EXISTING_FILE, "help": "A file that holds the measured pulse."},
    "--pulse-step": {"type": DURATION, "help": "The time between the measured pulse's samples."},
    "--jitter": {
        "type": TIME,
        "help": "The σ of timing noise added after detection. The pulse's width includes it.",
    },
    "--range-gate": {"type": INTERVAL, "help": "The part of each period to use."},
    "--variable": {"metavar": "NAME", "help": "The variable that holds the photons."},
    "--bin-axis": {
        "type": click.IntRange(0, 2),
        "metavar": "N",
        "help": "Which axis of a histogram array is time, from 0.",
    },
    "--channel": {"type": click.IntRange(0), "metavar": "N", "help": "Use this channel alone."},
}

read_options = OptionGroup(
    "reading", ReadOptions, *(click.Option([flag], **spec) for flag, spec in RIG_FLAGS.items())
)
