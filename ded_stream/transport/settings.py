"""Endpoints and kinds of delivery. Imports nothing heavy: the command line loads it."""

from typing import Literal, get_args

LISTEN = "tcp://127.0.0.1:5555"
PUBLISH = "tcp://127.0.0.1:5556"

Delivery = Literal["plain", "acked", "dropping", "direct"]
DELIVERIES = get_args(Delivery)
