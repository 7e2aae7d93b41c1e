import re
import uuid
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ded_stream.cli.console import with_progress
from ded_stream.cli.options.service import client_key_options, speed_option
from ded_stream.cli.signals import until_interrupted
from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.options.reading import RIG_FLAGS
from ded_stream.options.types import DURATION, NEW_FILE, OptionGroup, Parsed
from ded_stream.simulation.settings import SimulateSettings
from ded_stream.transport.settings import LISTEN

_AMOUNT = click.FloatRange(0)
_RIG_FLAGS = (
    "--period --tick --dead-time --electronics-dead-time --gating "
    "--pulse-sigma --pulse --pulse-step --range-gate"
)


def _parse_shape(text: str) -> tuple[int, int]:
    # The brackets are those of a list in a settings file.
    if match := re.fullmatch(
        r"\[?([1-9]\d{0,8})\s*[x×,]\s*([1-9]\d{0,8})\]?", text.strip().lower()
    ):
        return int(match[1]), int(match[2])
    raise DedStreamError(f"{text!r} is not rows x columns, such as 64x128")


_scene_options = OptionGroup(
    "settings",
    SimulateSettings,
    click.Option(
        ["--scene"],
        type=click.Choice(["street", "wall"]),
        help="Default: the demo's street, unless one of the next three flags describes a wall.",
    ),
    click.Option(["--depth"], type=_AMOUNT, metavar="METRES", help="The wall's. Default: 5."),
    click.Option(["--signal"], type=_AMOUNT, metavar="N", help="Photons a period. Default: 1."),
    click.Option(["--background"], type=_AMOUNT, metavar="N", help="The same. Default: 3."),
    click.Option(["--shape"], type=Parsed("RxC", _parse_shape), help="Rows x columns of pixels."),
    click.Option(["--scan/--array"], default=None, help="One detector, or one for each pixel."),
    click.Option(["--pulses"], **RIG_FLAGS["--pulses"]),
    click.Option(["--duration"], type=DURATION, help="The run's length, in the detector's time."),
    click.Option(["--seed"], type=click.IntRange(0), default=0, metavar="N", help="Default: 0."),
)
_rig_options = OptionGroup(
    "flags", ReadOptions, *(click.Option([flag], **RIG_FLAGS[flag]) for flag in _RIG_FLAGS.split())
)


@click.command("simulate")
@click.option(
    "--to", default=LISTEN, show_default=True, metavar="ENDPOINT", help="The service's --listen."
)
@click.option("-o", "--output", type=NEW_FILE, help="Save a .mat, with the truth, instead.")
@speed_option
@click.option("--stream", metavar="NAME", help="The stream's name. Default: the scene's.")
@client_key_options
@_scene_options
@_rig_options
def command(
    to: str,
    output: Path | None,
    speed: float,
    stream: str | None,
    keys: dict[str, Any],
    settings: SimulateSettings,
    flags: ReadOptions,
) -> None:
    """Be a rig whose truth is known.

    Without --duration, each pixel is watched once, for --pulses periods. Without either, sending
    goes on until Ctrl-C.
    """
    typed = click.get_current_context().get_parameter_source("to") is ParameterSource.COMMANDLINE
    if output is not None and (typed or output.suffix.lower() != ".mat"):
        raise DedStreamError("give either --to ENDPOINT or -o FILE.mat")
    from ded_stream.client.replay import send_paced
    from ded_stream.files.reading import complete_rig, known_settings
    from ded_stream.files.recording import Contents
    from ded_stream.files.simulated import write_recording
    from ded_stream.model.packet import as_run
    from ded_stream.simulation.presets import Preset

    preset = Preset(settings, endless=output is None)
    contents = Contents("simulation", preset.rig_fields(), preset.packets)
    rig = complete_rig(known_settings(contents, flags), flags)
    packets = with_progress(preset.packets(rig), preset.name, preset.periods(rig))
    if output is not None:
        write_recording(output, packets, preset.scene(rig))
        return
    with until_interrupted():
        run = as_run(packets, stream or preset.name, uuid.uuid4().hex)
        send_paced(run, to, speed=speed, **keys)
