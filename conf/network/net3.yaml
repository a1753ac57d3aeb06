name: net3
epyt: asce-tf-wdst/Net3.inp
