"""A picture of a calibration: the gaps between detections, the recovery, and the pulse."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ded_stream.calibration.dead_time import DeadTime, Recovery
from ded_stream.calibration.report import Calibration, nanoseconds
from ded_stream.model.pulse import MeasuredPulse
from ded_stream.model.rig import PulseSamples
from ded_stream.units import rough_time


def draw_calibration(calibration: Calibration) -> Figure:
    """A panel for each thing that was measured."""
    figure = Figure(layout="constrained")
    dead_time = calibration.dead_time
    pulse = calibration.pulse
    recovery = None if isinstance(dead_time, str) else dead_time.recovery
    count = sum(not isinstance(part, str | None) for part in (dead_time, recovery, pulse))
    figure.set_size_inches(4.4 * count, 3.6)
    panels = iter(figure.subplots(1, count, squeeze=False)[0])
    if not isinstance(dead_time, str):
        _gaps(next(panels), dead_time, calibration.rig.tick_s)
    if recovery:
        _recovery(next(panels), recovery)
    if not isinstance(pulse, str):
        _pulse(next(panels), pulse)
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    return figure


def _gaps(axes: Axes, dead_time: DeadTime, tick_s: float) -> None:
    width_s = tick_s * max(1, round(max(dead_time.seconds, 1e-8) / 50 / tick_s))
    counts, edges = np.histogram(dead_time.gaps_s, np.arange(201) * width_s - tick_s / 2)
    axes.stairs(counts, edges * 1e9, fill=True)
    axes.axvline(dead_time.seconds * 1e9, color="C3", linewidth=1)
    axes.set(xlabel="Gap between detections (ns)", ylabel="Gaps", xlim=(0, edges[-1] * 1e9))
    bound = "" if dead_time.is_sharp else "at most "
    axes.set_title(f"Dead time: {bound}{nanoseconds(dead_time.seconds)}", size=11)


def _recovery(axes: Axes, recovery: Recovery) -> None:
    axes.stairs(recovery.ratio, recovery.lags_s * 1e9, baseline=None)
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.axvline(recovery.mask_s * 1e9, color="C3", linewidth=1)
    axes.set(xlabel="Gap between detections (ns)", ylabel="Seen ÷ ideal", ylim=(0, None))
    share = 100 * recovery.afterpulsing
    mask = nanoseconds(recovery.mask_s)
    found = f"{share:.2g} %, masked by {mask}" if share else "none seen"
    axes.set_title(f"Afterpulsing: {found}", size=11)


def _pulse(axes: Axes, samples: PulseSamples) -> None:
    pulse = MeasuredPulse(samples.values, samples.step_s)
    edges = np.arange(len(pulse.values) + 1) * pulse.step - pulse.peak
    axes.stairs(np.divide(pulse.values, max(pulse.values)), edges * 1e9, fill=True)
    axes.set(xlabel="Time from the peak (ns)", ylabel="Share of the peak")
    axes.set_title(f"Pulse: σ = {rough_time(pulse.sigma)}", size=11)
