"""A dictionary that cannot grow without limit, for keys that come from outside."""

from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class BoundedMap(OrderedDict[Key, Value]):
    """Keeps the `limit` keys that were set last, oldest first. Reading a key does not renew it.

    `on_evict` is given each value that is dropped to make room.
    """

    def __init__(self, limit: int, on_evict: Callable[[Value], object] | None = None) -> None:
        super().__init__()
        self._limit = limit
        self._on_evict = on_evict

    def __setitem__(self, key: Key, value: Value) -> None:
        super().__setitem__(key, value)
        self.move_to_end(key)
        if len(self) > self._limit:
            _, evicted = self.popitem(last=False)
            if self._on_evict is not None:
                self._on_evict(evicted)
