"""What a settings file means. One file may serve several commands, and Python too."""

import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ded_stream.errors import DedStreamError
from ded_stream.options.keywords import build_groups, options_by_key
from ded_stream.options.reading import read_options
from ded_stream.text import nearest_hint

if TYPE_CHECKING:
    from ded_stream.model.rig import Rig

_COMMAND_KEYS = """
afterpulsing allow background bin_axis bin_width broadening channel checkpoint_every cluster columns
config corrections counts dead_time delivery depth distance duration electronics_dead_time estimator
every exclude field_of_view fog follow foxglove from gating glare http idle jitter json key layout
listen listen_acked log_format misfit move_every new no_photon output paralyzable period pixel_order
plot pool precision publish pulse pulse_sigma pulse_step pulses range_gate reconstruct record
reflection returns sandwich scan scene second_lidar seed server_key shape shards signal speckle
speed state stated_dead_time stated_jitter stated_pulse_sigma stream sync_channel tick to token
uneven_bins until_final variable velocity window
"""
COMMAND_KEYS = frozenset(_COMMAND_KEYS.split())
"""Every command's settings, which Python must know without loading the commands."""

AMBIGUOUS_KEY = "background"
"""A number of photons to `simulate` and `plan`, and a recording to the other commands."""

_NEEDED = ("shape", "period_s", "tick_s", "dead_time_s")
_PULSE_KEYS = {"pulse", "pulse_sigma"}


def read_config(
    path: os.PathLike[str] | str,
    own: Mapping[str, click.Option],
    known: Collection[str] = COMMAND_KEYS,
) -> dict[str, Any]:
    """The file's values for the options in `own`, as flags would spell them, by key.

    Raises DedStreamError on a key that is in neither `own` nor `known`.
    """
    from ded_stream.files.settings import CALIBRATED_RIG, read_settings

    if not Path(path).is_file():
        raise DedStreamError(f"there is no settings file {path} (--config)")
    values = {}
    for key, value in read_settings(Path(path)).items():
        if key not in {*known, *own, CALIBRATED_RIG}:
            hint = nearest_hint(key, {*known, *own})
            raise DedStreamError(f"{path} (--config) has an unknown setting, {key!r}.{hint}")
        if key in own and (key != AMBIGUOUS_KEY or suits(own[key], value)):
            values[key] = _as_flag_value(own[key], value, Path(path).parent)
    return values


def suits(option: click.Option, value: object) -> bool:
    """Whether a value of `AMBIGUOUS_KEY` is meant for this option: a path, or else a number."""
    is_number = (
        str(value).lstrip("+-.")[:1].isdigit() and not Path(str(value)).suffix[1:2].isalpha()
    )
    return is_number != isinstance(option.type, click.Path)


def _as_flag_value(option: click.Option, value: Any, folder: Path) -> Any:
    def spell(item: Any) -> Any:
        # A path is relative to the file that names it.
        return folder / str(item) if isinstance(option.type, click.Path) else str(item)

    if option.multiple:
        return [spell(item) for item in (value if isinstance(value, list) else [value])]
    return spell(value)


def rig_from_config(path: os.PathLike[str] | str, overrides: Mapping[str, Any]) -> "Rig":
    """See `Rig.from_config`."""
    from ded_stream.files.recording import Contents
    from ded_stream.files.rig_settings import complete_rig, has_pulse, known_settings
    from ded_stream.model.rig import Rig

    own = options_by_key([read_options])
    keywords = {
        key: value
        for key, value in overrides.items()
        if key in own and (key not in Rig.model_fields or isinstance(value, str | os.PathLike))
    }
    given = {name: value for name, value in overrides.items() if name not in keywords}
    values = overridden(read_config(path, own), keywords)
    if has_pulse(given):
        values = overridden(values, {"pulse": None})
    (options,) = build_groups([read_options], values)
    stated = {"shape": getattr(options, "shape", None)} | given
    nothing = Contents("settings", {}, lambda rig: iter(()), derived=stated)
    fields = known_settings(nothing, options, stand_in=_calibrated_rig(path))
    if missing := [name for name in _NEEDED if fields.get(name) is None and name not in given]:
        raise DedStreamError(f"{path} lacks {', '.join(missing)}: pass each to Rig.from_config")
    return complete_rig(fields | given, options)


def overridden(values: Mapping[str, Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A file's values under a caller's. Either way to give the pulse replaces the other too."""
    replaced = _PULSE_KEYS if _PULSE_KEYS & keywords.keys() else set()
    return {key: values[key] for key in values.keys() - replaced} | dict(keywords)


def _calibrated_rig(path: os.PathLike[str] | str) -> dict[str, Any]:
    from ded_stream.files.settings import CALIBRATED_RIG, read_settings

    try:
        return dict(json.loads(read_settings(Path(path)).get(CALIBRATED_RIG, "{}")))
    except (TypeError, ValueError):
        raise DedStreamError(f"{CALIBRATED_RIG} in {path} is damaged: calibrate again") from None
