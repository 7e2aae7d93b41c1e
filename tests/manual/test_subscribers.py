"""The manual's subscribers, in a real Jupyter kernel and in Octave."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import ded_stream as ded
from tests.files.builders import octave
from tests.processes import PATIENCE_S, Role, final_frame, run

PAGE = (Path(__file__).parents[2] / "docs" / "subscribers.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def service():
    with Role("serve") as role, ded.Subscriber(role.publish) as subscriber:
        scene = ["--depth", "6", "--shape", "4x4", "--pulses", "300"]
        assert run("simulate", *scene, "--to", role.listen).returncode == 0
        final_frame(subscriber)
        yield role


def example(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def test_the_notebook_shows_one_picture_and_octave_the_depth(service, tmp_path):
    cell = example("python").replace("tcp://127.0.0.1:5556", service.publish)
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)])
    nbclient.execute(notebook, timeout=PATIENCE_S)
    assert ["image/png" in each.get("data", ()) for each in notebook.cells[0].outputs] == [True]

    script = example("matlab").replace("http://127.0.0.1:8000", service.url)
    shown = re.fullmatch(r"median depth (\S+) m\n", octave(script, tmp_path))
    assert float(shown[1]) == pytest.approx(6, abs=0.02)
