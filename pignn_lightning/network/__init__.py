"""The Network value and its parts. Nothing here reads a file or solves.

The public `pignn_lightning.Network` is a subclass of this one, in `formats/inp/interface.py`, which adds the methods
that read and convert it.
"""
