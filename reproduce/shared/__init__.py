"""What the scripts share: sweeps of runs, simulators, and comparisons."""
