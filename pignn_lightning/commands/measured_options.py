"""The options of the commands that read measurements. Like `parsers`, this imports nothing slow."""

from argparse import ArgumentParser

from pignn_lightning.commands.arguments import add_date_options


def add_measurements(parser: ArgumentParser) -> None:
    """The tables of readings and of known inputs, their dates, and --pressure-noise."""
    add_date_options(parser)
