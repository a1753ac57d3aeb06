# Pressure loggers, each placed where it most lowers the uncertainty of the heads.
placement: informative
share: 0.05 # of the junctions
