"""The released path of `ded_stream.client.vendors`."""

from ded_stream.client.vendors import PicoQuantSender, SenderOptions, SwabianSender

__all__ = ["PicoQuantSender", "SenderOptions", "SwabianSender"]
