"""Rendering a report's figures takes longer than a tiny run, so most tests build them and write a blank picture."""

from unittest import mock

from matplotlib.figure import Figure
from PIL import Image


def _blank(figure, target, **options):
    Image.new("RGB", (2, 2), "white").save(target, "png")


def unrendered():
    return mock.patch.object(Figure, "savefig", _blank)
