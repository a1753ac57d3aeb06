rule:
  _target_: pignn_lightning.model.paper.PaperRule
  width: 128
  layers: 5
  normalise: false
  zero_start: false
loss:
  demands: 1.0
  rho: 0.1
  delta: 0.1
  logarithmic: false
train_iterations: [10, 15]
learning_rate: 1.0e-4
decay: 0.75
decay_every: 300
clip: mean_demand
