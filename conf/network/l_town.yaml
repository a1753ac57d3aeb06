name: l_town
epyt: L-TOWN.inp
