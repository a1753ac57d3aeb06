# For task=sensors: how a sample differs from the file. A spread is the standard deviation of a logarithm.
total_spread: 0.3 # of all demands together
demand_spread: 0.3 # of each demand
roughness_spread: 0.1 # of each pipe
leak_chance: 1.0 # that a sample has a leak, in one pipe
smallest_leak: 0.02 # as a share of the sample's demand
largest_leak: 0.1
closure_chance: 1.0 # that one pipe is closed
pressure_noise: 0.05 # in m, for a logger that has no accuracy of its own
flow_noise: 0.01 # likewise for a meter, as a share of its reading
dropout: 0.05 # the chance that a reading is missing
unknown_states: 0.1 # the share of training samples that lack some or all tank levels and pump states
