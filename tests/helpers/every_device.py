"""One network with every kind of pump and valve."""

#: Every kind of pump and valve, each in a branch of its own so that it follows its law or holds its setting.
EVERY_DEVICE = """
[JUNCTIONS]
A 0 3
B 0 4
C 0 2
D 0 2
E 0 2
F 0 1
G 0 2
H 0 0.1
I 0 0.25
[RESERVOIRS]
R 60
Well 20
Sink 10
[TANKS]
T 50 5 0 10 10 0
[PIPES]
RA R A 500 200 {roughness} 2
AB A B 500 150 {roughness}
BT B T 900 100 {roughness} 0 CV
CS C Sink 900 80 {roughness}
DS D Sink 900 80 {roughness}
ES E Sink 900 80 {roughness}
FS F Sink 900 80 {roughness}
GB G B 600 80 {roughness}
AH A H 900 100 {roughness}
AI A I 900 100 {roughness}
[PUMPS]
U1 Well A POWER 3 SPEED 0.9
U2 Well B HEAD one SPEED 1.1
U3 Well G HEAD four SPEED 1.05
[VALVES]
V1 A C 100 PRV 30
V2 B D 100 FCV 5
V3 G E 100 PSV 61
V4 A F 60 PBV 25 1
V5 A B 50 TCV 900
V6 A G 50 PCV 40 8 opening
V7 B F 50 GPV loss
[CURVES]
one 6 35
four 0 60
four 5 52
four 10 40
four 20 5
opening 0 0
opening 60 30
opening 100 100
loss 0 0
loss 1 15
loss 3 60
[EMITTERS]
B 0.4
[OPTIONS]
Units LPS
Headloss {formula}
Demand Model {model}
Required Pressure 45
"""
