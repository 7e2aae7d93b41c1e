import numpy as np

from ded_stream.model.frame import Frame

UNITS = {"depth": "m", "depth_std": "m", "reflectivity": "photons/period", "misfit": "1"}
UNITS |= {"valid": "1", "photons": "photons"}


def make_frame(number=0, shape=(3, 4), stream="rig $x^$ é"):
    """Every third pixel is invalid, and the first has no depth."""
    ramp = np.arange(np.prod(shape)).reshape(shape)
    fields = {
        "depth": np.where(ramp, 780 + number + ramp / 7, np.nan).astype(np.float32),
        "depth_std": np.full(shape, 0.01, np.float32),
        "reflectivity": (ramp / 3).astype(np.float32),
        "misfit": np.ones(shape, np.float32),
        "valid": (ramp % 3 > 0).astype(np.uint8),
        "photons": (ramp + 2**33).astype(np.uint64),
    }
    span, settings = (10 * number, 10 * number + 10), {"estimator": "default"}
    return Frame(stream, "run", span, shape, False, fields, UNITS, 1e-7, settings)
