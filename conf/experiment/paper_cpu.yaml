# @package _global_
# The paper's update rule, scaled down to learn Hanoi on a CPU.
defaults:
  - override /model: paper

model:
  rule:
    width: 32
    normalise: true
    zero_start: true
  learning_rate: 1.5e-3
  decay: 0.6
  decay_every: null
  clip: 1.0e-4
data:
  scenarios: 400
  samples: 8
  batch_size: 8
  fresh: true
trainer:
  max_epochs: 64
