"""The tables that `pignn estimate` writes, in the user's units."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.commands.result_tables import ResultTables, chosen_tables
from pignn_lightning.formats.tables.units import roughness_unit, unit_of
from pignn_lightning.formats.tables.writer import Texts, write_table
from pignn_lightning.hydraulics.conditions import array_of
from pignn_lightning.reports.estimate.units import column_units
from pignn_lightning.reports.frames import in_units
from pignn_lightning.reports.measured import row_labels
from pignn_lightning.studies.estimation.estimate import values_of
from pignn_lightning.studies.estimation.findings import flagged_frame, junction_frame, logger_frame
from pignn_lightning.studies.estimation.placement import Choice
from pignn_lightning.studies.estimation.posterior import Posterior
from pignn_lightning.studies.estimation.tally import Tally

OWN_TABLES = (
    *("demands", "roughness", "tank_levels", "heads_sd", "flows_sd", "demands_sd"),
    *("status", "unsupplied", "flagged", "junctions", "loggers"),
)


def add_block(results: ResultTables, labels: list[str], found: Posterior) -> None:
    """Add a block of rows to each table that has a row for each of the record's."""
    job = results.job
    headers = results.label_headers
    texts = Texts(labels)
    state = found.state
    network = job.network
    units = job.units
    results.add_values(chosen_tables(job), [texts], state)
    factors = dict.fromkeys(("demands", "flows_sd", "demands_sd"), units.flow)
    factors |= {"heads_sd": units.length, "roughness": roughness_unit(units, network.headloss).size}
    if network.tanks:
        factors["tank_levels"] = units.length
    for name, (columns, values) in values_of(network, found).items():
        if name in factors:
            results.add(name, [*headers, *columns], texts, values / factors[name])
    status = {
        "converged": found.converged,
        "residual": array_of(state.residual),
        "method": state.method.tolist(),
        "readings": np.isfinite(found.residuals).sum(axis=1),
        "flagged": found.flagged.sum(axis=1),
        "cost": found.costs,
    }
    results.add("status", [*headers, *status], texts, *status.values())
    if state.unsupplied.any():
        rows, junctions = state.unsupplied.nonzero().T.tolist()
        names = [labels[row] for row in rows], [network.node_names[junction] for junction in junctions]
        results.add("unsupplied", [*headers, "junction"], *names)


def write_findings(job: Invocation, folder: Path, tally: Tally, loggers: Sequence[Choice]) -> None:
    flagged = flagged_frame(tally, *row_labels(tally.record))
    factors = np.array([unit_of(job.units, quantity).size for quantity in flagged.quantity])
    frames = {
        "flagged": flagged.assign(reading=flagged.reading / factors, estimate=flagged.estimate / factors),
        "junctions": in_units(junction_frame(tally), column_units(job.units))[0],
        "loggers": in_units(logger_frame(job.network, loggers), column_units(job.units))[0],
    }
    if tally.with_faults:
        frames["faults"] = in_units(tally.suspects.by_row(*row_labels(tally.record)), column_units(job.units))[0]
    for name, frame in frames.items():
        write_table(folder / job.table_name(name), frame)
