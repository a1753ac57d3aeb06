"""Writing the `report.html` and `metrics.json` of a run of either task."""

import base64
import io
import json
import math
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from pignn_lightning.files import write_text


def write_page(folder: Path, template: Path, metrics: dict[str, Any], drawn: dict[str, Figure], **values: Any) -> None:
    """The template extends `frame.html.j2`. It gets the metrics as `m`, the figures as `images`, and `values`."""
    loader = jinja2.FileSystemLoader([template.parent, Path(__file__).parent])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    images = {name: _data_address(figure) for name, figure in drawn.items()}
    write_text(
        folder / "report.html", environment.get_template(template.name).render(m=metrics, images=images, **values)
    )
    write_text(folder / "metrics.json", json.dumps(_finite(metrics), indent=2) + "\n")


def _data_address(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
