"""A steady source seen through a dead time: the raw rate, the corrected one, and its bound."""

import numpy as np

from ded_stream.estimation.toolbox.pilots import constant_pilot
from ded_stream.estimation.toolbox.refine import one_step
from ded_stream.model.bound import covariance_bound
from ded_stream.model.gating import armed_share
from ded_stream.model.rates import ConstantFlux
from ded_stream.simulation.binned import draw_counts

model = ConstantFlux(bins=10)
truth = [0.05]  # Photons a bin.
periods, dead_bins = 20_000, 50

rates, _ = model.evaluate(truth)
armed, detected = draw_counts(rates, periods, dead_bins=dead_bins, trials=1000, seed=1)
estimates = one_step(model, constant_pilot(model, armed, detected), armed, detected)

bound = covariance_bound(model, truth, periods * armed_share(rates, dead_bins=dead_bins))
print(f"truth      {truth[0]:.5f} photons a bin")
print(f"raw        {detected.mean() / periods:.5f}")
print(f"corrected  {estimates.mean():.5f}, spread {estimates.std():.5f}")
print(f"bound      {np.sqrt(bound[0, 0]):.5f}")
