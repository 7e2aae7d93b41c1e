import re

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import loadmat, savemat

from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from studies import reproduce
from studies.paper import recording, stand_in


def run(*arguments):
    return CliRunner().invoke(reproduce.main, list(map(str, arguments)), catch_exceptions=False)


def test_quick_mode_writes_the_page_and_labels_the_simulation(tmp_path):
    assert run("--quick", "-o", tmp_path).exit_code == 0
    page = (tmp_path / "paper.md").read_text(encoding="utf-8")
    assert "| 75.22 % | 75.22 % |" in page and "**Simulated.**" in page
    assert not re.search(r"\bnan\b", page)
    pictures = re.findall(r"\]\((images/.*?)\)", page)
    assert len(pictures) == 4 and all((tmp_path / name).stat().st_size for name in pictures)

    committed = (reproduce.DOCS / "paper.md").read_text(encoding="utf-8")
    assert committed.partition("## Where we differ")[2] == page.partition("## Where we differ")[2]


def test_a_given_file_is_studied_even_if_its_period_is_not_whole_bins(tmp_path):
    path, pulse = stand_in.write(tmp_path, 200_000)
    variables = {name: value for name, value in loadmat(path).items() if name[0] != "_"}
    savemat(path, variables | {"tr": 100.00075e-9, "frameNum": variables["frameNum"] + 1})
    assert run(path, "--pulse", pulse, "--quick", "-o", tmp_path).exit_code == 0
    page = (tmp_path / "paper.md").read_text(encoding="utf-8")
    assert "Measured on `simulated.mat`" in page and "**Simulated.**" not in page
    fitted = re.search(r"\| a, τ, b \|.*?\| (.*?) \|", page)[1].split(", ")
    np.testing.assert_allclose(np.array(fitted, float), stand_in.THETA, rtol=0.03)


def test_blocks_are_counted_as_a_bin_by_bin_mask_would(tmp_path):
    path, pulse = stand_in.write(tmp_path, 1030)
    raw = loadmat(path, squeeze_me=True)
    fired = np.zeros(1030 * 625, bool)
    positions = (raw["frameNum"] * 625 + np.round(raw["detTime"] / 0.04) // 4).astype(int)
    fired[positions] = True
    armed = np.arange(len(fired)) >= 1238
    for position in positions:
        armed[position + 1 : position + 1239] = False
    expected = np.array([armed, armed & fired])[:, :625_000].reshape(2, 10, 100, 625)

    opened = open_recording(path, ReadOptions(dead_time=198e-9, pulse=pulse))
    for horizon, counts in zip([7, 100], recording.count_blocks(opened, [7, 100]), strict=True):
        np.testing.assert_array_equal(counts, expected[:, :, :horizon].sum(axis=2))


@pytest.mark.parametrize(("with_pulse", "cure"), [(False, "--pulse"), (True, "periods or more")])
def test_an_unusable_recording_is_refused(tmp_path, with_pulse, cure):
    path, pulse = stand_in.write(tmp_path, 1000)
    result = run(path, *(["--pulse", pulse] if with_pulse else []), "-o", tmp_path)
    assert result.exit_code == 1 and cure in result.output
