"""What Lightning, Hydra and W&B need in order to train and evaluate an update rule."""
