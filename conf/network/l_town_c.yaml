name: l_town_c
epyt: L-TOWN.inp
behind_tank: T1 # Area C; the tank becomes its reservoir
reservoir_head: 200
demand_multiplier: 5
