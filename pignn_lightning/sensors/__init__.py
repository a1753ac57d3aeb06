"""The second task: a learned estimate of every head from a few sensors, trained on simulated states."""
