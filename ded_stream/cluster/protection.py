"""The sockets between the head and its shards are never more open than the user's own."""

from dataclasses import dataclass, field
from typing import Self

import zmq

from ded_stream.client.fanout import host_of
from ded_stream.service.settings import ServiceSettings
from ded_stream.transport.encryption import client_options, is_loopback
from ded_stream.transport.keys import KeyPair


@dataclass(frozen=True)
class Protection:
    """With --key, every node reads that file. Otherwise a pair made for this run may stand in."""

    shard_host: str | None
    """Where shards take packets. None: at their node's address."""
    input_pair: KeyPair | None = field(repr=False)
    """Locks the shards' inputs to all but the head."""
    link_pair: KeyPair | None = field(repr=False)
    """Locks the socket that orders and parts of frames travel on."""

    @classmethod
    def choose(cls, service: ServiceSettings, listen: str, node: str) -> Self:
        """`listen` is --listen as it was bound, and `node` is this machine's address in Ray."""
        host = host_of(listen) if listen.startswith("tcp:") else None
        if host and is_loopback(node):
            return cls(host, None, None)
        if service.key is not None:
            return cls(None, None, None)
        pair = KeyPair(*zmq.curve_keypair())
        is_open_to_nodes = host in ("0.0.0.0", "[::]", node, f"[{node}]")
        return cls(None, None if is_open_to_nodes else pair, pair)

    def input_keys(self, service: ServiceSettings) -> dict[str, bytes]:
        return _keys(service, self.input_pair)

    def link_keys(self, service: ServiceSettings) -> dict[str, bytes]:
        return _keys(service, self.link_pair)


def _keys(service: ServiceSettings, pair: KeyPair | None) -> dict[str, bytes]:
    if pair is None:
        return client_options(service.key, service.key)
    return {
        "curve_secretkey": pair.secret,
        "curve_publickey": pair.public,
        "curve_serverkey": pair.public,
    }
