name: kl
epyt: asce-tf-wdst/KL.inp
