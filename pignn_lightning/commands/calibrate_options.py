"""The options of `pignn calibrate`. Like `parsers`, this imports nothing slow."""

from argparse import ArgumentParser

from pignn_lightning.commands.measured_options import add_measurements


def add_options(parser: ArgumentParser) -> None:
    add_measurements(parser)
