"""Running chains: starts, warm-up, thinning, threads and devices."""
