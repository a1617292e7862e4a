"""Many runs at once: sweeps, the cadence study and the paper's experiments."""
