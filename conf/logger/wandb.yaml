name: wandb # as well as the CSV logs
project: pignn-lightning
entity: null
group: null # by default, the sweep
tags: []
offline: false # a run is also offline when there is no API key
