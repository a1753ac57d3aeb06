# For task=sensors: a graph network corrects the regression. Any torch-geometric model fits as `network`.
estimator:
  _target_: pignn_lightning.sensors.graphs.OnGraph
  physics: true
  network:
    _target_: torch_geometric.nn.GraphSAGE
    _partial_: true
    hidden_channels: 32
    num_layers: 6
    jk: cat
batch_size: 16
steps: 200 # in each epoch
learning_rate: 5.0e-3
decay: 0.6 # this and the next serve scheduler=step
decay_every: null
clip: 1.0 # the largest gradient norm
