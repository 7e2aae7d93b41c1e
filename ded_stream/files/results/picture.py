"""A PNG of the last frame."""

import warnings

from matplotlib.backends.backend_agg import FigureCanvasAgg

from ded_stream.files.results.writer import LastFrameWriter
from ded_stream.plots.frame import draw_frame


class PngWriter(LastFrameWriter):
    def finish(self) -> None:
        figure = draw_frame(self.frame)
        figure.set_dpi(110)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in another script.
            # `savefig` would draw it twice. Noisy images gain little from harder compression.
            FigureCanvasAgg(figure).print_png(  # type: ignore[no-untyped-call]
                self.path,
                metadata={"Description": self.as_json()},
                pil_kwargs={"compress_level": 1},
            )
