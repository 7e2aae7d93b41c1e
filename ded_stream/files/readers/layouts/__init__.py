"""What a file's variables mean: histograms, photon times per pixel, or a table of photons."""
