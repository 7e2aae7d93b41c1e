import re
import uuid
from itertools import tee
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ded_stream.cli.options.service import client_key_options, speed_option
from ded_stream.cli.signals import until_interrupted
from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.options.output import output_option
from ded_stream.options.reading import RIG_FLAGS
from ded_stream.options.types import DURATION, TIME, OptionGroup, Parsed
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.settings import SimulateSettings
from ded_stream.transport.settings import LISTEN

_AMOUNT = click.FloatRange(0)
_RIG_FLAGS = (
    "--period --tick --dead-time --electronics-dead-time --gating "
    "--pulse-sigma --pulse --pulse-step --jitter --range-gate"
)


def _parse_shape(text: str) -> tuple[int, int]:
    # The brackets are those of a list in a settings file.
    if match := re.fullmatch(
        r"\[?([1-9]\d{0,8})\s*[x×,]\s*([1-9]\d{0,8})\]?", text.strip().lower()
    ):
        return int(match[1]), int(match[2])
    raise DedStreamError(f"{text!r} is not rows x columns, such as 64x128")


def _parse_broadening(text: str) -> tuple[float, float]:
    first, _, last = text.partition(":")
    try:
        return float(first), float(last or first)
    except ValueError:
        raise DedStreamError(f"{text!r} is not a number, or two such as 0.8:2") from None


def _effect(flag: str, metavar: str, meaning: str) -> click.Option:
    return click.Option([flag], type=float, default=0.0, metavar=metavar, help=meaning)


_scene_options = OptionGroup(
    "settings",
    SimulateSettings,
    click.Option(
        ["--scene"],
        type=click.Choice(["street", "wall"]),
        help="Default: the demo's street, unless one of the next three flags describes a wall.",
    ),
    click.Option(["--depth"], type=_AMOUNT, metavar="METRES", help="The wall's depth. Default: 5."),
    click.Option(
        ["--signal"],
        type=_AMOUNT,
        metavar="N",
        help="The wall's return, in photons per period. 0 is no target. Default: 1.",
    ),
    click.Option(
        ["--background"],
        type=_AMOUNT,
        metavar="N",
        help="Flat background, in photons per period. Default: 3.",
    ),
    click.Option(["--shape"], type=Parsed("RxC", _parse_shape), help="Rows x columns of pixels."),
    click.Option(["--scan/--array"], default=None, help="One detector, or one for each pixel."),
    click.Option(["--pulses"], **RIG_FLAGS["--pulses"]),
    click.Option(["--duration"], type=DURATION, help="The run's length, in the detector's time."),
    click.Option(["--seed"], type=click.IntRange(0), default=0, metavar="N", help="Default: 0."),
    click.Option(
        ["--broadening"],
        type=Parsed("FACTOR", _parse_broadening),
        default="1",
        help="The return's width over the pulse's. 0.8:2 runs from the first pixel to the last.",
    ),
)
_effect_options = OptionGroup(
    "effects",
    Effects,
    _effect("--velocity", "M/S", "How fast the wall recedes."),
    _effect("--speckle", "CONTRAST", "The relative σ of the return's energy from pulse to pulse."),
    _effect("--fog", "N", "Backscatter that peaks at 8 ns, in photons per period."),
    _effect("--glare", "N", "A broad hump of light in mid-period, in photons per period."),
    _effect("--reflection", "N", "A window's reflection at 1.5 m, in photons per period."),
    _effect("--second-lidar", "N", "Another laser, 20 ppm slower, in photons per pulse."),
    _effect("--afterpulsing", "P", "The probability that a detection causes an afterpulse."),
    click.Option(["--paralyzable"], is_flag=True, help="A photon in the dead time extends it."),
    _effect("--uneven-bins", "SHARE", "The relative σ of the ticks' widths."),
    click.Option(["--stated-dead-time"], type=TIME, help="Declare this dead time instead."),
    click.Option(["--stated-pulse-sigma"], type=DURATION, help="Declare this pulse instead."),
    click.Option(["--stated-jitter"], type=TIME, help="Declare this jitter instead. 0 hides it."),
)
_rig_options = OptionGroup(
    "flags", ReadOptions, *(click.Option([flag], **RIG_FLAGS[flag]) for flag in _RIG_FLAGS.split())
)


@click.command("simulate")
@click.option(
    "--to", default=LISTEN, show_default=True, metavar="ENDPOINT", help="The service's --listen."
)
@output_option("Save a .mat file, with the truth, instead of sending.")
@speed_option
@click.option("--stream", metavar="NAME", help="The stream's name. Default: the scene's.")
@client_key_options
@_scene_options
@_effect_options
@_rig_options
def command(
    to: str,
    outputs: tuple[Path, ...],
    speed: float,
    stream: str | None,
    keys: dict[str, Any],
    settings: SimulateSettings,
    effects: Effects,
    flags: ReadOptions,
) -> None:
    """Simulate a rig whose truth is known.

    Without --duration, each pixel is observed once, for --pulses periods. Without either, sending
    goes on until Ctrl-C.
    """
    typed = click.get_current_context().get_parameter_source("to") is ParameterSource.COMMANDLINE
    if any(typed or output.suffix.lower() != ".mat" for output in outputs):
        raise DedStreamError("give either --to ENDPOINT or -o FILE.mat")
    from ded_stream.client.replay import send_paced
    from ded_stream.files.recording import Contents
    from ded_stream.files.rig_settings import complete_rig, known_settings
    from ded_stream.files.simulated import write_recording
    from ded_stream.model.packet import as_run
    from ded_stream.offline.progress import with_progress
    from ded_stream.simulation.presets import Preset

    preset = Preset(settings, effects, endless=not outputs)
    contents = Contents("simulation", preset.rig_fields(), preset.packets)
    rig = complete_rig(known_settings(contents, flags), flags)
    packets = with_progress(preset.packets(rig), preset.name, preset.periods(rig))
    if outputs:
        for output, copy in zip(outputs, tee(packets, len(outputs)), strict=True):
            write_recording(output, copy, preset.truth(rig))
        return
    with until_interrupted():
        run = as_run(packets, stream or preset.name, uuid.uuid4().hex)
        send_paced(run, to, speed=speed, **keys)
