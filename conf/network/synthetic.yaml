# Every scenario is a new random network, and every sample has diameters of its own.
name: synthetic
junctions: [15, 300]
elements: 0.4 # the share of networks with pumps, valves, tanks, emitters or pressure-dependent demand
