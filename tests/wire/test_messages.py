import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ded_stream.errors import DedStreamError
from ded_stream.transport import receipts
from ded_stream.wire.compression import compress_frame, expand


@given(st.integers(0, 3000), st.integers(0, 32), st.booleans(), st.booleans(), st.integers(0, 99))
def test_squeezing_loses_nothing(count, bits, is_sorted, rising, seed):
    values = np.random.default_rng(seed).integers(0, 2**bits, count, np.uint32)
    data = (np.sort(values) if is_sorted else values).tobytes()
    assert expand(compress_frame(data, rising=rising)) == data


@pytest.mark.parametrize("claimed", [1999, 2001])
def test_a_plane_of_another_length_is_refused(claimed):
    _, rising, planes = compress_frame(np.ones(2000, np.uint32).tobytes())
    with pytest.raises(ValueError, match="length"):
        expand((claimed, rising, planes))


def test_delivery_headers_and_receipts_cross_the_wire_and_are_not_taken_for_each_other():
    header, receipt = receipts.DeliveryHeader("me", 5, 2, True), receipts.Receipt(2, None, "why")
    assert receipts.decode_header(receipts.encode(header)) == header
    assert receipts.decode_receipt(receipts.encode(receipt)) == receipt
    for bad in receipt, header._replace(oldest=6), header._replace(sender="x" * 256):
        with pytest.raises(DedStreamError):
            receipts.decode_header(receipts.encode(bad))
    with pytest.raises(DedStreamError, match="--listen-acked"):
        receipts.decode_receipt(receipts.encode(header))
