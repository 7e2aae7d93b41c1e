"""Who may connect: CURVE encryption, with a list of the public keys that are let in."""

import ipaddress
import logging
from pathlib import Path
from threading import Event

import zmq
from zmq.utils import z85

from ded_stream.errors import DedStreamError
from ded_stream.transport import keys, sockets
from ded_stream.transport.throttle import Throttle

log = logging.getLogger(__name__)

KeyFile = Path | str | None

_ZAP = "inproc://zeromq.zap.01"  # Where ZeroMQ asks whether to let a peer in.


def make_keys(name: Path) -> tuple[Path, Path]:
    """Write a new pair. Returns the public file and the secret one."""
    return keys.write_keys(name, keys.KeyPair(*zmq.curve_keypair()))


def client_options(key: KeyFile, server_key: KeyFile) -> dict[str, bytes]:
    """The socket options of a client: none, if it has no keys."""
    if key is None and server_key is None:
        return {}
    if key is None or server_key is None:
        raise DedStreamError("give both --key (your secret key) and --server-key (the service's)")
    pair = _read_pair(Path(key))
    return {
        "curve_secretkey": pair.secret,
        "curve_publickey": pair.public,
        "curve_serverkey": keys.read_public_key(Path(server_key), "--server-key"),
    }


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


class Authenticator:
    """Binds a context's sockets. With keys, make only one, and nobody gets in until it `run`s.

    `pair` serves where there is no --key.
    """

    def __init__(
        self,
        context: sockets.Context,
        key: Path | None,
        allow: Path | None,
        pair: keys.KeyPair | None = None,
    ) -> None:
        self._allow = allow
        self._pair = pair if key is None else _read_pair(key)
        self._throttle = Throttle(log)
        if self._pair is None:
            return
        if self._allow is not None and not self._allowed():
            log.warning("%s (--allow) holds no public key yet.", self._allow)
        self._requests = sockets.open_socket(context, zmq.REP)
        self._requests.bind(_ZAP)

    def bind(self, socket: sockets.Socket, endpoint: str, flag: str) -> str:
        """Returns the endpoint with its real port."""
        if self._pair is not None:
            socket.curve_secretkey, socket.curve_server = self._pair.secret, True
            socket.zap_domain = flag.encode()
        bound = sockets.bind(socket, endpoint, flag)
        host = bound.removeprefix("tcp://").rpartition(":")[0]
        if self._pair is None and bound.startswith("tcp:") and not is_loopback(host):
            log.warning("%s %s is open to anyone who can reach it: add --key.", flag, bound)
        return bound

    def run(self, stop: Event) -> None:
        """Answer ZeroMQ's questions. Needed only with a key."""
        while not stop.is_set():
            if self._requests.poll(250):
                version, request, flag, address, _, _, *proof = self._requests.recv_multipart()
                public = z85.encode(proof[0]) if proof else b""
                is_known = self._lets_in(public, flag)
                if not is_known:
                    self._throttle.warn(
                        "stranger",
                        "Kept %s out of %s: its key, %s, is not allowed there.",
                        *(text.decode() for text in (address, flag, public)),
                    )
                verdict = b"200" if is_known else b"400"
                self._requests.send_multipart([version, request, verdict, b"", b"", b""])

    def _lets_in(self, public: bytes, flag: bytes) -> bool:
        if self._pair is not None and public == self._pair.public:
            return True
        # Whoever takes a window from ingest keeps it from the worker.
        return flag != b"--counts" and public in self._allowed()

    def _allowed(self) -> set[bytes]:
        """Read afresh for each connection, so that the list can change without a restart."""
        allowed = set()
        for path in self._allow.glob(f"*{keys.PUBLIC_SUFFIX}") if self._allow else ():
            try:
                allowed.add(keys.read_public_key(path, "--allow"))
            except DedStreamError as error:
                self._throttle.warn("file", "Passing over a file: %s", error)
        return allowed


def _read_pair(path: Path) -> keys.KeyPair:
    secret = keys.read_secret_key(path, "--key")
    try:
        return keys.KeyPair(zmq.curve_public(secret), secret)
    except zmq.ZMQError:
        raise DedStreamError(f"{path} (--key) is damaged: run `ded-stream keys`") from None
