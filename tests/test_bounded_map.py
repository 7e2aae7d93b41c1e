from hypothesis import given
from hypothesis import strategies as st

from ded_stream.bounded_map import BoundedMap


@given(st.lists(st.integers(0, 9)), st.integers(1, 5))
def test_the_keys_that_were_set_last_are_kept(keys, limit):
    kept = BoundedMap(limit)
    for key in keys:
        kept[key] = -key
    newest_first = list(dict.fromkeys(reversed(keys)))[:limit]
    assert list(kept.items()) == [(key, -key) for key in reversed(newest_first)]


def test_what_is_dropped_is_handed_over():
    dropped = []
    kept = BoundedMap(2, dropped.append)
    for key in "abac":
        kept[key] = key.upper()
    assert dropped == ["B"]
