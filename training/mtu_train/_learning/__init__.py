"""The losses, the optimiser and the state of a training run."""
