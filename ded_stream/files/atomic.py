"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ded_stream.errors import DedStreamError


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield an empty draft beside `path`, which replaces it if the block ends without an error.

    The draft has the same suffix. Close it within the block. Raises DedStreamError at once if
    the folder is missing or cannot be written.
    """
    target = Path(os.path.realpath(path))  # Write through a link, rather than replace it.
    if not target.parent.is_dir():
        raise DedStreamError(f"cannot write {path}: there is no folder {path.parent}")
    if target.exists() and not target.is_file():
        raise DedStreamError(f"cannot write {path}: it is not a plain file. Choose another name")
    draft = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise DedStreamError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # Or a power cut could leave the new name on no data.
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
