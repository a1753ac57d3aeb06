name: balerma
epyt: asce-tf-wdst/Balerma.inp
