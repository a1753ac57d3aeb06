# For task=sensors: demands and roughness vary, but no pipe leaks or is closed.
defaults:
  - faults
  - _self_

leak_chance: 0.0
closure_chance: 0.0
