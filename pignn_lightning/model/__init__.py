"""The learned model. With the paper open, read `f1.py`, `f2.py`, `paper.py` (Algorithm 1) and `loss.py`."""
