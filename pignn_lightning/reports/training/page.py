"""Writing the `report.html` and `metrics.json` of a run of either task."""

import base64
import io
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from pignn_lightning.files import write_text

#: A figure, or its PNG file, which takes far less memory
Picture = Figure | bytes


@dataclass(frozen=True)
class RunResults:
    """This is what a run has written, for the terminal, W&B and a sweeper."""

    metrics: dict[str, Any]
    figures: Mapping[str, Picture]
    text: str  # for the terminal
    objective: float  # the error that a sweep of `evaluate` minimises
    controls: dict[str, float] = field(default_factory=dict)  # figures to log beside those of the test
    rows: list[dict[str, Any]] = field(default_factory=list)  # a table for W&B


def write_page(
    folder: Path, template: str, metrics: dict[str, Any], drawn: Mapping[str, Picture], **values: Any
) -> None:
    """Write the page and the metrics.

    The template extends `frame.html.j2`. It gets the metrics as `m`, the figures as `images`, and `values`.
    """
    loader = jinja2.FileSystemLoader(Path(__file__).parents[:2])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    images = {name: _data_address(figure) for name, figure in drawn.items()}
    page = environment.get_template(template).render(m=metrics, images=images, **values)
    write_text(folder / "report.html", page)
    write_text(folder / "metrics.json", json.dumps(_finite(metrics), indent=2) + "\n")


def png(figure: Picture) -> bytes:
    if isinstance(figure, bytes):
        return figure
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None})
    return image.getvalue()


def _data_address(figure: Picture) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def _finite(value: Any) -> Any:
    """Replace NaN and infinity by None, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
