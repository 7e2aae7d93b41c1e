"""Work on an image shared among threads, in bands of rows."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

ROWS_PER_BAND = 32
"""Fixed, so that no result depends on the number of threads."""


class Bands(NamedTuple):
    executor: Executor | None
    """None to work in the calling thread."""

    def run(
        self, job: Callable[..., Any], rows: int, *arguments: Any, height: int = ROWS_PER_BAND
    ) -> list[Any]:
        """Return `job(first_row, end_row, *arguments)` for each band."""

        def band(first: int) -> Any:
            return job(first, min(first + height, rows), *arguments)

        apply = self.executor.map if self.executor and rows > height else map
        return list(apply(band, range(0, rows, height)))
