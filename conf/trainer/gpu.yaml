# Untested on a real GPU. Hydraulics need float64, which Apple's MPS lacks.
defaults:
  - cpu
  - _self_

accelerator: cuda
