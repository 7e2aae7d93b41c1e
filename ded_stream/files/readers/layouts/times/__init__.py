"""Each pixel's photon times, and how numbers become ticks."""
