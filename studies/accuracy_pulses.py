"""The part of docs/accuracy.md on kinked and noisy pulses. studies/accuracy.py runs it."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.stats import exponnorm

from ded_stream.estimation.fitting import estimate_from_counts
from ded_stream.files.readers.pulses import isolate, read_pulse
from ded_stream.model.pulse import MeasuredPulse
from ded_stream.model.rates import Lidar
from ded_stream.simulation.binned import draw_counts

BINS, BINS_A_SIGMA, TRIALS = 400, 4, 2000
CASES = (1, 3, 300), (1, 0.01, 30), (1, 0.01, 3000)
PULSE_HEADS = ["Pulse", *(", ".join(map(str, case)) for case in CASES)]


def pulse_in(path):
    """As `--pulse` reads it, with the file's samples as the unit of time."""
    samples = read_pulse(path, tick_s=1, step_s=1e-12)
    return MeasuredPulse(samples.values, samples.step_s / 1e-12)


def pulse_rows(data):
    random, time = np.random.default_rng(0), np.arange(500.0)
    shape = exponnorm.pdf((time - 100) / 7, 2) / 7
    smooth, kinked = MeasuredPulse(shape), MeasuredPulse(time[:120] * np.exp(-time[:120] / 8))
    pairs = {"Smooth, with a tail": (smooth, smooth), "Kinked: t exp(−t / 8)": (kinked, kinked)}
    for photons, floor in (1000, 0), (10_000, 5):
        counts = random.poisson(photons * shape + floor)
        name = f"Smooth, measured with {photons:,} photons"
        pairs[f"{name}, unsmoothed"] = smooth, MeasuredPulse(isolate(counts.astype(float), name))
        pairs[f"{name}, as read"] = smooth, as_read(counts)
    counts = np.loadtxt(data / "pulses" / "215-268 D0 irf.dat")[:, 1].astype(int)
    half = random.binomial(counts, 0.5)
    pairs["A measured IRF, as read"] = as_read(half), as_read(counts - half)
    return [[name, *(coverages(*pair, *case) for case in CASES)] for name, pair in pairs.items()]


def as_read(counts):
    with TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "pulse.npy", counts)
        return pulse_in(path)


def coverages(true, fitted, signal, background, periods):
    width = true.sigma / BINS_A_SIGMA
    delays = np.random.default_rng(1).uniform(0, BINS, TRIALS)
    rates = signal * Lidar(true.in_units_of(width), BINS).template(delays)[0] + background / BINS
    counts = draw_counts(rates, periods, dead_bins=BINS // 2, seed=2)
    fit = estimate_from_counts(*counts, fitted.in_units_of(width))
    errors = (fit.delay - delays + BINS / 2) % BINS - BINS / 2
    if fitted is not true:
        errors -= errors[fit.valid].mean()
    bars = fit.std[:, 1], fit.delay_spread
    shares = (np.mean((np.abs(errors) <= 1.96 * bar)[fit.valid]) for bar in bars)
    return " / ".join(f"{100 * share:.1f}" for share in shares) + " %"
