import re
from pathlib import Path

import pytest

from ded_stream.estimation.toolbox.methods import PILOTS
from ded_stream.model.bound import fisher_bound

PAGE = (Path(__file__).parents[3] / "docs" / "toolbox.md").read_text(encoding="utf-8")


def test_the_page_lists_every_method():
    assert all(f"| `{name}` |" in PAGE for name in PILOTS)


def test_the_pages_code_runs():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    assert names["delay_std"] == pytest.approx((597.09 / 300) ** 0.5, rel=1e-4)
    assert (names["flux"], names["fraction"]) == pytest.approx((0.05, 0.3), rel=0.05)
    free = fisher_bound(*names["theta"], names["model"].pulse, bins=100, dead_bins=20, periods=300)
    assert names["adaptive_bound"][1, 1] < free[1, 1]
