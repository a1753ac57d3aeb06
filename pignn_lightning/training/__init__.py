"""What Lightning, Hydra and W&B need in order to train and evaluate a model.

`runs.py` drives a run of either task through the interface of `task.py`: it finds where to begin (`resuming.py`), fits
(`trainers.py`), keeps the best weights (`outcome.py`), and tests and logs them (`tracking.py`). `forward.py` is the
paper's task, whose LightningModule is in `module.py`. `cluster/` has what a long run needs under a scheduler.
"""
