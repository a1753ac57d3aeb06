# One SLURM job for each run of a sweep. Needs the `slurm` extra.
defaults:
  - submitit_slurm

partition: null
timeout_min: 60
cpus_per_task: 2
mem_gb: 4
array_parallelism: 16
