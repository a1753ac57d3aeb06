defaults:
  - own_graph # for task=sensors
  - _self_

estimator:
  network:
    _target_: my_models.NodeGAT
    _partial_: true # the framework supplies in_channels and out_channels
    hidden_channels: 32
    num_layers: 4
