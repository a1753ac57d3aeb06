# For task=sensors: the base for a torch-geometric model of your own. docs/research/own-model.md shows how to name it.
estimator:
  _target_: pignn_lightning.sensors.graphs.OnGraph
  physics: true # it corrects the regression; with false, it starts from nothing
  network: null # a class, with `_partial_: true`
batch_size: 16
steps: 250 # in each epoch
learning_rate: 3.0e-3
decay: 0.6 # this and the next serve scheduler=step
decay_every: null
clip: 1.0 # the largest gradient norm
