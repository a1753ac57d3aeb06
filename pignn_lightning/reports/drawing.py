"""Drawing a network with a value on each node and link."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pignn_lightning.network.geometry import paths, positions
from pignn_lightning.network.network import Network


@dataclass(frozen=True)
class Shading:
    values: NDArray[np.float64]
    label: str
    logarithmic: bool = False

    def scaled(self) -> tuple[NDArray[np.float64], Normalize]:
        """A logarithmic scale spans at most six decades, and shows anything smaller at its bottom."""
        usable = self.values[np.isfinite(self.values)]
        if not self.logarithmic or not (usable > 0).any():
            return self.values, Normalize()
        top = usable.max()
        bottom = min(max(usable[usable > 0].min(), top * 1e-6), top / 10)
        return np.maximum(self.values, bottom), LogNorm(bottom, top)


def draw_network(axes: Axes, network: Network, junctions: Shading, links: Shading | None = None) -> None:
    """Junctions are dots, and reservoirs and tanks black squares. Links without values are grey."""
    places = positions(network)
    count = network.junction_count
    size = float(np.clip(5000 / max(count, 1), 2, 60))
    values, norm = (links or Shading(np.full(len(network.link_names), np.nan), "")).scaled()
    lines = LineCollection(paths(network, places), array=values, norm=norm, linewidths=0.6 + size / 30)
    lines.set_cmap(colormaps["plasma"].with_extremes(bad="lightgrey"))
    axes.add_collection(lines)
    values, norm = junctions.scaled()
    dots = axes.scatter(places[:count, 0], places[:count, 1], c=values, norm=norm, cmap="viridis", s=size, zorder=2)
    axes.scatter(places[count:, 0], places[count:, 1], c="black", marker="s", s=50, zorder=3)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    for artist, shading, side in ((dots, junctions, "left"), (lines, links, "right")):
        if shading is not None:
            axes.figure.colorbar(artist, ax=axes, label=shading.label, shrink=0.75, location=side)


def save(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # an ID in a script that the font lacks
        figure.savefig(path, dpi=130, bbox_inches="tight")
