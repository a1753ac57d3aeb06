# For task=sensors: with a term for the water that the estimated heads fail to balance.
defaults:
  - sensors
  - _self_

physics: 0.1
