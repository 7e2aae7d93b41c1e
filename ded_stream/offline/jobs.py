"""One recording on its way to one result, and how the results of many are named."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from os.path import abspath, commonpath
from pathlib import Path

from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.files.recording import Recording
from ded_stream.files.results import open_results
from ded_stream.model.frame import Frame
from ded_stream.offline.opening import open_source

NAME = "{name}"


@dataclass(frozen=True)
class Job:
    file: Path
    output: Path
    field_of_view: tuple[float, float] | None
    reading: ReadOptions
    counting: CountSettings
    estimation: EstimateSettings

    def run(self, estimate: Callable[[Recording], Iterable[Frame]]) -> Iterator[Frame]:
        """Save every frame that `estimate` makes of the file, and yield the final ones."""
        with open_results(self.output, field_of_view=self.field_of_view) as results:
            if not self.file.is_file():
                raise DedStreamError(f"there is no file {self.file}")
            recording = open_source(self.file, self.reading)
            if self.counting.every and not recording.rig.has_clock:
                raise DedStreamError(
                    "--every and --window need a clock: give --period and --pulses"
                )
            for frame in estimate(recording):
                results.add(frame)
                if frame.final:
                    yield frame

    def anywhere(self) -> "Job":
        """The same, for a process with another working folder."""
        reading = replace(self.reading, pulse=self.reading.pulse and self.reading.pulse.absolute())
        return replace(
            self, file=self.file.absolute(), output=self.output.absolute(), reading=reading
        )


def name_results(files: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Each file's result: `output`, with {name} filled in. A file given twice appears once.

    Raises DedStreamError unless the results differ from each other and from every recording.
    """
    by_path = {Path(abspath(file)): file for file in files}  # noqa: PTH100 (a link keeps its name)
    if len(by_path) > 1 and NAME not in output.name:
        raise DedStreamError(
            f"{len(by_path)} files need a result each: put {NAME} in the last part of -o, "
            f"such as -o 'results/{NAME}.h5'"
        )
    results = {
        file: output.with_name(output.name.replace(NAME, name)) if output.name else output
        for file, name in zip(by_path.values(), _names(list(by_path)), strict=True)
    }
    recordings = {_identity(file) for file in results if file.exists()}
    for result in results.values():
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
