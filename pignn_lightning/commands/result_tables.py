"""The tables of heads, flows and so on, which `predict`, `simulate` and `estimate` share."""

from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.formats.tables.writer import TableFile, open_table
from pignn_lightning.network.elements import STATUS_NAMES

#: Each table's name, the member of `State` or `Run` that it holds, and the attribute of `Units` that measures it.
TABLES = {
    "heads": ("heads", "length"),
    "pressures": ("pressures", "pressure"),
    "flows": ("flows", "flow"),
    "velocities": ("velocities", "length"),
    "head_losses": ("head_losses", "length"),
    "link_status": ("statuses", None),
    "delivered": ("demands", "flow"),
}


def chosen_tables(job: Invocation) -> list[str]:
    """List the tables to write. By default, deliveries are among them only if they can differ from the demands."""
    network = job.network
    if job.options.quantities:
        return [name for name in TABLES if name in job.options.quantities]
    if network.pressure_driven or network.emitters or network.leaks:
        return list(TABLES)
    return [name for name in TABLES if name != "delivered"]


class ResultTables(ExitStack):
    """These tables are opened when first added to. They are written on threads of their own, a block behind."""

    def __init__(self, job: Invocation, folder: Path, label_headers: list[str]) -> None:
        super().__init__()
        self.job = job
        self.folder = folder
        self.label_headers = label_headers
        self.files = dict[str, TableFile]()
        self.pending = dict[str, Future[None]]()
        self.closing = self.enter_context(ExitStack())
        self.threads = self.enter_context(ThreadPoolExecutor(torch.get_num_threads()))
        self.callback(self.wait)

    def wait(self) -> None:
        while self.pending:
            self.pending.popitem()[1].result()

    def add(self, name: str, headers: list[str], *parts: Any, words: Iterable[str] = ()) -> None:
        if name not in self.files:
            self.files[name] = self.closing.enter_context(open_table(self.folder / self.job.table_name(name), headers))
        if name in self.pending:  # Waiting keeps a table's rows in order.
            self.pending.pop(name).result()
        self.pending[name] = self.threads.submit(self.files[name].add, *parts, words=tuple(words))

    def add_values(self, names: list[str], labels: list[Any], result: Any, only: set[str] | None = None) -> None:
        """Add the values of a `State` or a `Run` to the named tables. `only` may limit the IDs of links."""
        blocks = []
        for name in names:
            member, unit = TABLES.get(name, (name, "length"))
            columns = result.columns(member)
            values = getattr(result, member).flatten(0, -2).numpy()
            if only is not None and member in ("flows", "velocities", "head_losses", "statuses"):
                values = values[:, np.isin(columns, list(only))]
                columns = [column for column in columns if column in only]
            factor = getattr(self.job.units, unit or "", 1.0)
            if factor != 1:
                values = values / factor
            words = () if unit else STATUS_NAMES
            blocks.append((name, columns, values, words))
        self.wait()
        for name, columns, values, words in blocks:
            self.add(name, [*self.label_headers, *columns], *labels, values, words=words)
