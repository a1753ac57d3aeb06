# For task=sensors: a perceptron on the readings, with no physics.
estimator:
  _target_: pignn_lightning.sensors.corrected.Plain
  width: 96
  depth: 4
batch_size: 512
steps: 200 # in each epoch
learning_rate: 4.0e-3
decay: 0.6 # this and the next serve scheduler=step
decay_every: null
clip: 1.0 # the largest gradient norm
