"""The fuzzer's targets, without the fuzzer: on what it found, and on seeded mutations."""

import random

import pytest

from ded_stream import DedStreamError
from fuzz.targets import TARGETS, seeds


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
