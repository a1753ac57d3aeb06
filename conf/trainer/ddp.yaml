# Two processes on one machine. They are spawned, so a sweep's command line is never run again.
defaults:
  - cpu
  - _self_

devices: 2
