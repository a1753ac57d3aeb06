"""The sensors task: every head, with its spread, and each pipe's probability of a leak, from a few readings.

The method is amortised inference: supervised learning on simulated states of one network. Its steps are these:

1. Draw samples with hidden demands, roughness and faults, and solve them exactly (`scenarios.py`, `datamodule.py`).
2. Show a model the readings beside the file's state, which is the solution for the known inputs (`layout.py`).
3. Correct the file's heads by linear regression (`regression.py`), and that by a neural network (`corrected.py`, or
   `graphs.py`). `belief.py` has the base class of every model, and its answer.
4. Train it on errors of heads, intervals and leaks (`loss.py`, `module.py`).
5. Measure it beside the estimates that need no learning (`baselines.py`, `comparison.py`, `verdict.py`).
6. Store it (`weights.py`), and answer real readings (`answers.py`), marking those unlike its training (`envelope.py`).

`task.py` runs these steps for `train` and `evaluate`, and `configs.py` checks their configs. `memory.py` keeps a large
network's samples within memory. The numbers that no config sets are in `settings.py`.
"""
