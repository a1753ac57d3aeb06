"""A network with a bent pipe, and with IDs that look like numbers, like each other and like markup."""

ODD = "</script><b>&lt'$$x$$\\"
TOWN = f"""[JUNCTIONS]
007 0 1
7 5 2
{ODD} 10 3
[RESERVOIRS]
R 60
[PIPES]
7 R 007 500 100 100
bent 007 7 500 100 100
last 7 {ODD} 500 100 100
[COORDINATES]
R 0 0
007 100 0
7 200 0
{ODD} 300 0
[VERTICES]
bent 100 80
bent 200 80
[TIMES]
Duration 3
[OPTIONS]
Units LPS
"""
