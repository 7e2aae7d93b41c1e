"""The fuzzer's targets, without the fuzzer: on what it found, and on seeded mutations."""

import random
from copy import deepcopy
from pathlib import Path

import pytest

from ded_stream import DedStreamError
from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import RefusedPacket
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.taggers.decoders import SwabianDecoder
from ded_stream.wire.packets import decode_packet, encode_packet
from fuzz.targets import BREAK, TAGGER, TARGETS, seeds
from tests.faults.runs import a_run, assert_same, expected
from tests.taggers.builders import swabian

# Bounds on the share of mutations that is refused. Outside them, either the checks have gone or
# the mutations no longer reach the counter. Readers of recordings and tags skip most damage.
REFUSED = {
    "packet": (0.7, 0.9),
    "recording": (0.05, 0.25),
    "checkpoint": (0.45, 0.75),
    "tags": (0.02, 0.15),
}


def mutations(seed, number, chance):
    for _ in range(number):
        mutated = bytearray(seed)
        mutated[chance.randrange(len(seed))] = chance.randrange(256)
        yield bytes(mutated)


@pytest.mark.parametrize("target", TARGETS)
def test_valid_input_is_taken_and_mutated_input_raises_only_our_error(target):
    chance = random.Random(3)
    valid = seeds(target)
    number = 1000 // len(valid)
    refused = 0
    for seed in valid:
        TARGETS[target](seed)
        for mutated in mutations(seed, number, chance):
            try:
                TARGETS[target](mutated)
            except DedStreamError:
                refused += 1
    least, most = REFUSED[target]
    assert least < refused / (number * len(valid)) < most


def test_a_refused_mutation_of_a_packet_leaves_the_counts_alone():
    packets = a_run(3)
    counter = PhotonCounter(CountSettings())
    list(counter.add(packets[0]))
    refused = 0
    for mutated in mutations(BREAK.join(encode_packet(packets[1])), 1000, random.Random(4)):
        trial = deepcopy(counter)
        try:
            list(trial.add(decode_packet(mutated.split(BREAK))))
        except RefusedPacket:
            refused += 1
            if refused % 20 == 0:
                (window,) = [each for packet in packets[1:] for each in trial.add(packet)]
                assert_same(make_frame(window.take(), EstimateSettings()), expected(packets))
    assert refused > 500


@pytest.mark.filterwarnings("error")
def test_tags_further_apart_than_64_bits_can_hold_make_no_event():
    decoder = SwabianDecoder(TAGGER, sync=0, channels=[1])
    packets = decoder.decode(swabian(([-(2**63), 2**62], 1))) + decoder.finish()
    assert sum(packet.events for packet in packets) == 0


def test_a_clock_that_keeps_leaping_gives_valid_packets():
    """The fuzzer's slowest input: 17 damaged tags, whose leaps add up to 41 days.

    The target asserts that each packet is valid and in order.
    """
    TARGETS["tags"]((Path(__file__).with_name("stored") / "leaping-tags.bin").read_bytes())


def test_a_leap_between_syncs_is_not_exposure():
    period, hour = round(TAGGER.period_s * 1e12), 3600 * 10**12
    syncs = [
        start + period * number for start in (0, hour // period * period) for number in range(9)
    ]
    decoder = SwabianDecoder(TAGGER, sync=0, channels=[1])
    packets = decoder.decode(swabian((syncs, 0))) + decoder.finish()
    assert sum(packet.span[1] - packet.span[0] for packet in packets) == 16
