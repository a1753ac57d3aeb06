# For task=sensors: the base for a subclass of SensorModel. docs/research/own-model.md shows how to name it.
estimator:
  _target_: ??? # your class; any further keys here are its options
batch_size: 256
steps: 200 # in each epoch
learning_rate: 3.0e-3
decay: 0.6 # this and the next serve scheduler=step
decay_every: null
clip: 1.0 # the largest gradient norm
