rule:
  _target_: pignn_lightning.model.paper.PaperRule
  width: 128
  layers: 5
  normalise: false
  zero_start: false
  authors: false # the three ways in which the authors' code differs from ours
  truncate: null # this and the next three change the training alone; see docs/research/method.md
  f2_gradient: true
  initial_scale: 1.0
  unit_slopes: false
loss:
  demands: 1.0
  rho: 0.1
  delta: 0.1
  logarithmic: false
  ramp: 0.0
  first_iteration: null
train_iterations: [10, 15]
validation_iterations: null
learning_rate: 1.0e-4
decay: 0.75
decay_every: 300
clip: mean_demand
