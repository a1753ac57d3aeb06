placement: random
share: 0.05 # of the junctions, each with a pressure logger
seed: 0
