"""What `pignn estimate --faults` adds to the report."""

from typing import Any, NamedTuple

import numpy as np

from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Table
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.estimate.settings import SETTINGS
from pignn_lightning.reports.estimate.units import column_units
from pignn_lightning.reports.frames import in_units, table_of
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.faults import FaultSettings, closable_pipes, leaky_pipes
from pignn_lightning.studies.estimation.suspects import CLOSURE, LEAK, Suspects
from pignn_lightning.studies.measurements.record import Floats
from pignn_lightning.wording import figure

_LISTED = 10  # So many pipes are listed for each kind of fault.

_HEADINGS = {
    "chance": "is the chance that this pipe has the fault, as a mean over the rows",
    "chance_anywhere": "is the chance that any pipe has it",
    "leak_flow": "is the mean flow of the leak, if it is in this pipe",
}
_CLAUSES = {LEAK: "a pipe leaks", CLOSURE: "a pipe is closed"}
_IMPOSSIBLE = {
    LEAK: "No leak was looked for, since no pipe has a junction.",
    CLOSURE: "No closed pipe was looked for, since none without a check valve or a control has a way round it.",
}


class FaultContent(NamedTuple):
    facts: list[str]
    colourings: list[Colouring]
    tables: list[Table]


def fault_content(job: JobContext, suspects: Suspects, settings: FaultSettings | None) -> FaultContent:
    if settings is None or not suspects.count:
        return FaultContent([], [], [])
    elements = Elements(job.network)
    frame, titles = in_units(suspects.overall(_LISTED), column_units(job.units))
    kinds = {
        LEAK: (suspects.means.leaks[0], settings.leak_chance, leaky_pipes(job.network)),
        CLOSURE: (suspects.means.closures[0], settings.closure_chance, closable_pipes(job.network)),
    }
    mean = "mean " if suspects.count > 1 else ""
    links = elements.links(job.network.link_names)
    facts = []
    colourings = []
    for kind, (chances, prior, pipes) in kinds.items():
        if not len(pipes):
            facts.append(_IMPOSSIBLE[kind])
            continue
        before = f"against {_percent(prior)} before the readings"
        sentences = [f"The {mean}chance that {_CLAUSES[kind]} is {_percent(chances.sum())}, {before}."]
        suspect = _stands_out(chances, prior / len(pipes))
        if suspect.any():
            sentences.append(_on_the_likeliest(job, next(frame[frame.fault == kind].itertuples())))
        rows = suspects.confident_rows(kind, SETTINGS.confident_probability)
        if suspects.count > 1 and len(rows):
            sentences.append(
                f"In {rows.iloc[0]:,} of the {suspects.count:,} rows, pipe {rows.index[0]} has a chance over "
                f"{_percent(SETTINGS.confident_probability)}."
            )
        elif not suspect.any():
            sentences.append("The readings single out no pipe.")
        facts.append(" ".join(sentences))
        shown = np.flatnonzero(suspect & (chances >= SETTINGS.min_shown_probability))
        if len(shown):
            title = f"{mean}chance of a {kind} (%)"
            values = 100 * chances[shown]
            colourings.append(Colouring(title, [links[link] for link in shown], values, colours.less_is_better(values)))
    table = table_of(
        "The likeliest faults", frame, titles, [elements.links([pipe]) for pipe in frame["pipe"]], _HEADINGS
    )
    return FaultContent(facts, colourings, [table] if len(frame) else [])


def _stands_out(chances: Floats, prior: float) -> Marks:
    """Mark the links whose odds the readings have raised markedly from each pipe's `prior` chance."""
    return chances * (1 - prior) >= SETTINGS.min_bayes_factor * prior * (1 - chances)


def _on_the_likeliest(job: JobContext, best: Any) -> str:
    flow = f", at about {figure(best.leak_flow, 2)} {job.units.names()['flow']}" if best.fault == LEAK else ""
    return f"The likeliest is pipe {best.pipe}, with {_percent(best.chance)}{flow}; see {job.table_name('faults')}."


def _percent(chance: float) -> str:
    """Word a chance. None is called certain, since it is only as good as the file and the priors."""
    if chance > 0.99:
        return "over 99 %"
    return "under 0.1 %" if chance < 0.001 else f"{figure(100 * chance, 2)} %"
