name: zhijiang
epyt: asce-tf-wdst/ZJ.inp
demand_divisor: 3.6 # the paper reads the file's L/s as m³/h
reservoir_head: 55
