# For task=sensors: the weights of the terms beside that of the heads.
_target_: pignn_lightning.sensors.loss.SensorLoss
spreads: 0.3
leaks: 0.05
physics: 0.0 # the water that the estimated heads fail to balance
