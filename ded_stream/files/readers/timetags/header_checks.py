"""Whether a tagger's records agree with its header."""

from ded_stream.files.readers.timetags.survey import TagSurvey
from ded_stream.files.readers.timetags.tag_source import TagSource
from ded_stream.files.recording import doubt
from ded_stream.model.rig import Doubt
from ded_stream.taggers.values import INPUTS
from ded_stream.units import rough_time

_SLACK_S = 0.2  # The vendors' software stops a measurement about this late or early.


def check_duration(source: TagSource, seen: TagSurvey, count_s: float) -> list[Doubt]:
    """A sync that was lost, or came at another rate, gives a clock that runs too slow or fast."""
    stated_s = source.duration_s

    def agrees(seconds: float) -> bool:
        return stated_s / 2 - _SLACK_S <= seconds <= 2 * stated_s + _SLACK_S

    surveyed = 1 if seen.complete else seen.records / max(source.records, 1)
    if stated_s <= 0 or agrees(seen.until * count_s / surveyed):
        return []
    photons = until = 0
    for tags in source.tags():  # The light may have changed after the survey's part.
        photons += int((tags.kind < INPUTS).sum())
        until = tags.until
    covered_s = until * count_s
    if agrees(covered_s):
        return []
    # A file that was cut short on purpose keeps its count rate. A faulty sync does not.
    expected = source.photons_per_second * stated_s
    is_faulty = bool(expected) and not 0.2 < photons / (expected * covered_s / stated_s + 1) < 5
    message = (
        f"The header of {source.path.name} says that it ran for {rough_time(stated_s)}, but its "
        f"{'sync count' if source.t3 else 'clock'} covers {rough_time(covered_s)}. "
    )
    if is_faulty:
        message += "Its count rate disagrees too. Check the sync's signal, and record again."
    else:
        message += "Unless the file was cut, check the sync's signal and --period."
    return [doubt(message, invalidates=is_faulty)]
