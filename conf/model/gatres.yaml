# For task=sensors: residual blocks of graph attention in the manner of GATRes, with no physics.
estimator:
  _target_: pignn_lightning.sensors.graphs.OnGraph
  physics: false
  network:
    _target_: pignn_lightning.sensors.graphs.GATRes
    _partial_: true
    width: 32
    depth: 15
batch_size: 8
steps: 36 # in each epoch
learning_rate: 4.0e-3
decay: 0.6 # this and the next serve scheduler=step
decay_every: null
clip: 1.0 # the largest gradient norm
