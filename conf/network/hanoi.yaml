name: hanoi
epyt: asce-tf-wdst/Hanoi.inp
demand_divisor: 3.6 # the paper reads the file's L/s as m³/h
