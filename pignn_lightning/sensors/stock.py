"""The classes that a file of weights may name without the user naming them again."""

from typing import Any

from torch_geometric.nn import GraphSAGE

from pignn_lightning.sensors.corrected import Corrected, Plain
from pignn_lightning.sensors.graphs import GATRes, OnGraph

#: The classes by their `_target_`s, which stored files hold. If a class moves, its old target stays here.
STOCK: dict[str, Any] = {
    "pignn_lightning.sensors.corrected.Corrected": Corrected,
    "pignn_lightning.sensors.corrected.Plain": Plain,
    "pignn_lightning.sensors.graphs.OnGraph": OnGraph,
    "pignn_lightning.sensors.graphs.GATRes": GATRes,
    "torch_geometric.nn.GraphSAGE": GraphSAGE,
}
