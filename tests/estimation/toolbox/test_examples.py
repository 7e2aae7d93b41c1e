import runpy
from pathlib import Path

import numpy as np
import pytest

from ded_stream.estimation.toolbox.refine import maximise_likelihood

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.mark.parametrize("name", ["constant_flux", "fluorescence_decay"])
def test_an_example_is_at_its_bound_and_beside_the_maximum(name, capsys):
    ran = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    assert "bound" in capsys.readouterr().out
    estimates, spread = ran["estimates"], np.sqrt(np.diag(ran["bound"]))
    errors = np.sqrt(np.mean((estimates - ran["truth"]) ** 2, axis=0))
    np.testing.assert_allclose(errors, spread, rtol=0.1)
    best = maximise_likelihood(ran["model"], estimates[0] * 2, ran["armed"][0], ran["detected"][0])
    assert np.all(np.abs(best - estimates[0]) < 0.3 * spread)
