name: fossolo
epyt: asce-tf-wdst/foss_poly_1.inp
demand_divisor: 3.6 # the paper reads the file's L/s as m³/h
