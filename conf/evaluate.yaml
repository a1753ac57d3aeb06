defaults:
  - _self_
  - common
  - network: hanoi
  - scenarios: paper
  - model: projected # only for weights=untrained; a weight file describes its own model
  - trainer: cpu
  - logger: csv
  - override hydra/job_logging: none

weights: shipped # or a model.safetensors, or "untrained" for the control

data: # the paper's protocol; no training run sees these scenarios
  scenarios: 30
  samples: 672
  seed: 0
