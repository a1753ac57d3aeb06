"""Networks from outside: input files through EPANET's parser, WNTR models, and the published ones.

`interface.py` has the public `Network`. A file is read in three steps: `lines.py` rewrites it within the limits of
EPANET's parser, `project.py` hands it to that parser through `toolkit.py`, and `reader.py` and `controls.py` build the
network from what was parsed. `from_wntr.py` and `to_wntr.py` convert WNTR's models, `catalog.py` and `shipped.py` find
published networks, `engine.py` runs EPANET for comparisons, and `writing.py` writes a calibrated file.
"""
