defaults:
  - paper
  - _self_

junction: 0.3
diameter: 0.1
