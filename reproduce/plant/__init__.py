"""Our own benchmarks on simulated plants, and on logs of a real heater."""
