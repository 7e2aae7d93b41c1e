"""How commands stop when they are asked to."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, Queue
from threading import Thread
from threading import enumerate as running_threads
from typing import TypeVar

Item = TypeVar("Item")

_WORKER = "interruptible"
_POLL_S = 0.1  # Windows delivers Ctrl-C only between waits.


@contextmanager
def until_interrupted() -> Iterator[None]:
    """A signal to stop unwinds the block, and the command succeeds. Also works as a decorator."""
    with suppress(KeyboardInterrupt):
        yield


def interruptible(items: Iterable[Item]) -> Iterator[Item]:
    """Make the items in another thread, so that no kernel or compilation can delay a signal."""
    made: Queue[list[Item] | BaseException] = Queue(1)

    def make() -> None:
        try:
            for item in items:
                made.put([item])
            made.put([])
        except BaseException as error:
            made.put(error)

    worker = Thread(target=make, name=_WORKER, daemon=True)
    worker.start()
    while True:
        try:
            outcome = made.get(timeout=_POLL_S)
        except Empty:
            continue
        if isinstance(outcome, BaseException) or not outcome:
            worker.join()
            break
        yield outcome[0]
    if isinstance(outcome, BaseException):
        raise outcome


def work_was_abandoned() -> bool:
    """Whether `interruptible` has left a thread running, which a normal exit might wait for."""
    return any(thread.name == _WORKER for thread in running_threads())
