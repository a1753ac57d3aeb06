# Arguments of Lightning's Trainer. Add any other with +trainer.NAME=VALUE.
accelerator: cpu
devices: 1
max_epochs: 16
log_every_n_steps: 10
enable_progress_bar: true
