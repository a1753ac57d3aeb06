"""Random networks, for training one model that serves them all.

The numbers in these files define the distribution of networks, and each stands where it is drawn. They were chosen by
judgement. The shipped weights were trained on this distribution.
"""
