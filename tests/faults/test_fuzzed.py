"""The fuzzer's targets, without the fuzzer: on what it found, and on seeded mutations."""

import random
from contextlib import suppress
from pathlib import Path

import pytest

from ded_stream import DedStreamError
from ded_stream.taggers.decoders import SwabianDecoder
from fuzz.targets import TAGGER, TARGETS, seeds
from tests.taggers.builders import swabian


@pytest.mark.parametrize("target", TARGETS)
def test_valid_input_is_taken_and_mutated_input_raises_only_our_error(target):
    chance, refused = random.Random(3), 0
    for seed in seeds(target):
        TARGETS[target](seed)
        for _ in range(1000 // len(seeds(target))):
            mutated = bytearray(seed)
            mutated[chance.randrange(len(seed))] = chance.randrange(256)
            try:
                TARGETS[target](bytes(mutated))
            except DedStreamError:
                refused += 1
    assert refused < 1000


@pytest.mark.filterwarnings("error")
def test_tags_further_apart_than_64_bits_can_hold_make_no_event():
    decoder = SwabianDecoder(TAGGER, sync=0, channels=[1])
    packets = decoder.decode(swabian(([-(2**63), 2**62], 1))) + decoder.finish()
    assert sum(packet.events for packet in packets) == 0


def test_a_clock_that_keeps_leaping_gives_valid_packets_or_our_error():
    """The fuzzer's slowest input: 17 damaged tags, whose leaps add up to 41 days."""
    with suppress(DedStreamError):
        TARGETS["tags"]((Path(__file__).with_name("stored") / "leaping-tags.bin").read_bytes())


def test_a_leap_between_syncs_is_not_exposure():
    period, hour = round(TAGGER.period_s * 1e12), 3600 * 10**12
    syncs = [
        start + period * number for start in (0, hour // period * period) for number in range(9)
    ]
    decoder = SwabianDecoder(TAGGER, sync=0, channels=[1])
    packets = decoder.decode(swabian((syncs, 0))) + decoder.finish()
    assert sum(packet.span[1] - packet.span[0] for packet in packets) == 16
