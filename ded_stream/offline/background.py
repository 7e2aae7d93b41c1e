"""The background's shape, from a recording with no target."""

from pathlib import Path

from ded_stream.calibration.background import measure_background
from ded_stream.calibration.scene import bin_ticks, gated_ticks
from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import read_contents
from ded_stream.files.recording import log_doubts
from ded_stream.files.rig_settings import has_pulse, known_settings
from ded_stream.model.background import BackgroundShape
from ded_stream.offline.opening import completed_rig
from ded_stream.offline.pulse_measurement import counts_of, first_run

_BINS_WITHOUT_PULSE = 2**13
_EVENTS = 2**27


def read_background(path: Path, options: ReadOptions) -> BackgroundShape:
    """Measure the shape in the file's first run. It needs no pulse.

    Raises DedStreamError if the file cannot be read with these flags, or has too few photons.
    """
    try:
        contents = read_contents(path, options)
        rig = completed_rig(path, contents, options, needs_pulse=False)
        width_s = rig.tick_s * bin_ticks(rig, gated_ticks(rig) / _BINS_WITHOUT_PULSE)
        # With a pulse, the default bins are those in which the estimator will use the shape.
        has_default = has_pulse(known_settings(contents, options))
        if has_default:  # Some doubts depend on the pulse's width.
            log_doubts(contents.review(rig))
        packets = first_run(contents.packets(rig), rig, _EVENTS)
        return measure_background(counts_of(packets, None if has_default else width_s))
    except DedStreamError as error:
        raise DedStreamError(
            f"the --background recording {path} cannot be used: {error}. It is read with the same "
            "flags as the scene, and a recording made by `serve --record` needs none"
        ) from None
