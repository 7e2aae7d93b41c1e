"""One recording on its way to its frames and results, and how the results of many are named."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from os.path import abspath, commonpath
from pathlib import Path

from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.files.recording import Recording
from ded_stream.files.results import open_results
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.offline.opening import Photons, open_source
from ded_stream.offline.progress import with_progress
from ded_stream.offline.recounting import with_settings
from ded_stream.offline.warning_log import with_warnings_logged
from ded_stream.pipeline import count_packets

NAME = "{name}"


@dataclass(frozen=True)
class Job:
    source: Photons | Counts
    """A file is given as a Path."""
    outputs: tuple[Path, ...]
    field_of_view: tuple[float, float] | None
    reading: ReadOptions
    counting: CountSettings
    estimation: EstimateSettings

    @property
    def name(self) -> str:
        return self.source.name if isinstance(self.source, Path) else "array"

    def open(self) -> Recording:
        assert not isinstance(self.source, Counts)
        if isinstance(self.source, Path) and not self.source.is_file():
            raise DedStreamError(f"there is no file {self.source}")
        recording = open_source(self.source, self.reading)
        if self.counting.every and not recording.rig.has_clock:
            raise DedStreamError("--every and --window need a clock: give --period and --pulses")
        return recording

    def windows(self, *, progress: bool = True) -> Iterator[Counts]:
        if isinstance(self.source, Counts):
            yield with_settings(self.source, self.reading, self.counting)
            return
        recording = self.open()
        packets = recording.packets()
        if progress:
            packets = with_progress(packets, self.name, recording.periods)
        yield from count_packets(packets, self.counting)

    def frames(self, threads: int, *, progress: bool = True) -> Iterator[Frame]:
        for counts in self.windows(progress=progress):
            yield make_frame(counts, self.estimation, threads=threads)

    def deliver(self, frames: Iterable[Frame]) -> Generator[Frame, None, None]:
        """Pass the frames on, once each is in every output and its warnings are logged."""
        with ExitStack() as stack:
            files = [
                stack.enter_context(open_results(output, field_of_view=self.field_of_view))
                for output in self.outputs
            ]
            for frame in with_warnings_logged(frames):
                for results in files:
                    results.add(frame)
                yield frame

    def anywhere(self) -> "Job":
        """The same, for a process with another working folder."""
        assert isinstance(self.source, Path)
        return replace(
            self,
            source=self.source.absolute(),
            outputs=tuple(output.absolute() for output in self.outputs),
            reading=replace(
                self.reading, pulse=self.reading.pulse and self.reading.pulse.absolute()
            ),
        )


def name_results(files: Sequence[Path], outputs: Sequence[Path]) -> dict[Path, tuple[Path, ...]]:
    """Each file's results: `outputs`, with {name} filled in. A file given twice appears once.

    Raises DedStreamError unless the results differ from each other and from every recording.
    """
    by_path = {Path(abspath(file)): file for file in files}  # noqa: PTH100 (a link keeps its name)
    if len(by_path) > 1 and not all(NAME in output.name for output in outputs):
        raise DedStreamError(
            f"{len(by_path)} files need a result each: put {NAME} in the last part of -o, "
            f"such as -o 'results/{NAME}.h5'"
        )
    results = {
        file: tuple(
            output.with_name(output.name.replace(NAME, name)) if output.name else output
            for output in outputs
        )
        for file, name in zip(by_path.values(), _names(list(by_path)), strict=True)
    }
    recordings = {_identity(file) for file in results if file.exists()}
    for result in (path for paths in results.values() for path in paths):
        if result.exists() and _identity(result) in recordings:
            raise DedStreamError(
                f"the result would overwrite the recording {result}: give -o another name"
            )
    return results


def _names(paths: list[Path]) -> list[str]:
    """The stems; or, if any two are alike, with their folders, and then with their suffixes."""
    try:
        root = Path(commonpath([path.parent for path in paths]))
        below = [path.relative_to(root) for path in paths]
    except ValueError:  # On different drives.
        below = [Path(path.drive.strip(":\\"), *path.parts[1:]) for path in paths]
    for names in (
        [path.stem for path in below],
        ["-".join([*path.parent.parts, path.stem]) for path in below],
        ["-".join(path.parts) for path in below],
    ):
        # Many file systems ignore case.
        ((name, uses),) = Counter(name.casefold() for name in names).most_common(1)
        if uses == 1:
            return names
    raise DedStreamError(f"{uses} files would all give the result {name!r}: estimate them apart")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
