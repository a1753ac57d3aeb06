"""Fill the docs' tables from the committed results: python -m experiments.docs

A page marks each place as `<!-- table: NAME -->` ... `<!-- end -->`, where NAME is a function in `markdown/`.
"""

import re
from pathlib import Path

from experiments.common import ROOT
from experiments.markdown import (
    accuracy,
    calibration,
    estimation,
    faults,
    framework,
    leaks,
    measurements,
    networks,
    planning,
    routed,
    sensors,
    solver,
    speed,
)
from pignn_lightning.files import write_text

_MAKERS = (
    accuracy,
    calibration,
    estimation,
    faults,
    framework,
    leaks,
    measurements,
    networks,
    planning,
    routed,
    sensors,
    solver,
    speed,
)
_PLACE = re.compile(r"<!-- table: (\w+) -->.*?<!-- end -->", re.DOTALL)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def filled(page: Path) -> str:
    def fill(place: re.Match[str]) -> str:
        (make,) = (vars(each)[place[1]] for each in _MAKERS if place[1] in vars(each))
        return f"<!-- table: {place[1]} -->\n\n{make()}\n\n<!-- end -->"

    return _PLACE.sub(fill, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in pages():
        write_text(page, filled(page))
