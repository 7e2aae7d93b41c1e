"""What a file's variables mean: time tags, cells of photon times, or histograms."""
