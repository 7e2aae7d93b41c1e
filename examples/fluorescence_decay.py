"""A fluorescence lifetime at two photons a period, where pile-up bends the raw histogram."""

import numpy as np

from ded_stream import GaussianPulse
from ded_stream.estimation.toolbox.pilots import phasor_pilot
from ded_stream.estimation.toolbox.refine import one_step
from ded_stream.model.bound import covariance_bound
from ded_stream.model.gating import armed_share
from ded_stream.model.rates import FluorescenceDecay
from ded_stream.simulation.binned import draw_counts

# Bins of 0.1 ns: a period of 25 ns, a pulse at 2 ns, a lifetime of 3 ns, a dead time of 80 ns.
model = FluorescenceDecay(GaussianPulse(sigma=1.5), bins=250, delay=20)
truth = [2.0, 30.0, 0.002]  # Photons a period, bins, photons a bin.
periods, dead_bins = 50_000, 800

rates, _ = model.evaluate(truth)
armed, detected = draw_counts(rates, periods, dead_bins=dead_bins, trials=500, seed=1)
estimates = one_step(model, phasor_pilot(model, armed, detected), armed, detected)
uncorrected = phasor_pilot(model, np.full_like(armed, periods), detected)

bound = covariance_bound(model, truth, periods * armed_share(rates, dead_bins=dead_bins))
print(f"{'':12}{'truth':>12}{'uncorrected':>12}{'one-step':>12}{'spread':>12}{'bound':>12}")
columns = truth, uncorrected.mean(0), estimates.mean(0), estimates.std(0), np.sqrt(np.diag(bound))
for parameter, *values in zip(model.parameters, *columns, strict=True):
    print(f"{parameter.name:12}" + "".join(f"{value:12.4g}" for value in values))
