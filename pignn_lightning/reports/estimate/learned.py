"""The report of `pignn estimate --weights`."""

import numpy as np

from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report, Table
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.measured import element_of, left_out_tables, what_was_read
from pignn_lightning.sensors.answers import METHOD, AnsweredRows, Answers
from pignn_lightning.sensors.belief import INTERVAL
from pignn_lightning.studies.estimation.faults import leaky_pipes
from pignn_lightning.wording import counted, figure

_MARKED_PIPES = 3


class RowMeans:
    """Means over the rows that were answered, in SI units."""

    def __init__(self, answers: Answers) -> None:
        self.junctions = answers.layout.network.junction_count
        self.rows = 0
        self.unfamiliar = 0
        self._sums = {name: np.zeros(self.junctions) for name in ("heads", "log spreads")}
        self._sums["leaks"] = np.zeros(len(answers.pipe_names))

    def add(self, block: AnsweredRows) -> None:
        kept = block.answered
        self.rows += int(kept.sum())
        self.unfamiliar += int((~block.familiar).sum())
        self._sums["heads"] += block.heads[kept, : self.junctions].sum(axis=0)
        self._sums["log spreads"] += np.log(block.spreads[kept, : self.junctions]).sum(axis=0)
        self._sums["leaks"] += block.leak_probabilities[kept].sum(axis=0)

    def mean(self, name: str) -> np.ndarray:
        """Return the mean of "heads", "log spreads" or "leaks", which is NaN if no row was answered."""
        return self._sums[name] / (self.rows or np.nan)


def report_of(job: JobContext, answers: Answers, totals: RowMeans) -> Report:
    network = job.network
    units = job.units
    elements = Elements(job.network)
    pressures = (totals.mean("heads") - network.elevations[: totals.junctions]) / units.pressure
    # Spreads have heavy tails, so any other mean would show the one row that the model is least sure of.
    deviations = np.exp(totals.mean("log spreads")) / units.length
    every = range(totals.junctions)
    order = np.argsort(-deviations, kind="stable")
    columns = {
        "junction": [network.node_names[junction] for junction in order],
        f"mean pressure ({units.pressure_name})": pressures[order],
        f"head sd ({units.length_name})": deviations[order],
    }
    key = "“Head sd” is the model's standard deviation of the head, as a geometric mean over the rows."
    tables = [Table("Junctions, from the least certain", columns, [[junction] for junction in order], key)]
    marks = [Mark("a sensor", [element_of(elements, sensor) for sensor in answers.record.sensors])]
    maps = [
        Colouring(f"standard deviation of the head ({units.length_name})", every, deviations, colours.harm(deviations))
    ]
    facts = [METHOD, *what_was_read(answers.record)]
    if answers.leak_chance and totals.rows and answers.pipe_names:
        order = np.argsort(-totals.mean("leaks"), kind="stable")
        names = [answers.pipe_names[pipe] for pipe in order]
        shares = 100 * totals.mean("leaks")[order]
        pipes = elements.links(names)
        columns = {"pipe": names, "mean probability of a leak (%)": shares}
        tables.append(Table("Pipes, from the most likely to leak", columns, [[pipe] for pipe in pipes]))
        maps.append(Colouring("mean probability of a leak (%)", pipes, shares, colours.harm(shares)))
        marks.append(Mark("the pipes most likely to leak", pipes[:_MARKED_PIPES]))
        chance = 100 * answers.leak_chance / max(len(leaky_pipes(network)), 1)
        facts.append(
            f"The pipe most likely to leak is {names[0]}, with a mean probability of {figure(shares[0], 2)} %, against "
            f"{figure(chance, 2)} % by chance. {answers.leak_assumption}"
        )
    return Report(
        title="Heads estimated by a trained model",
        verdict=answers.failure or _verdict(job, answers, totals, deviations),
        good=False if answers.failure or answers.warnings else None,
        facts=facts,
        colouring=Colouring(
            f"mean pressure ({units.pressure_name})", every, pressures, colours.more_is_better(pressures)
        ),
        other_colourings=maps,
        marks=marks,
        tables=[*tables, *left_out_tables(job, answers.record)],
        warnings=answers.warnings,
        notes=[*network.notes, *answers.notes],
    )


def _verdict(job: JobContext, answers: Answers, totals: RowMeans, deviations: np.ndarray) -> str:
    worst = int(deviations.argmax())
    unit = job.units.length_name
    verdict = (
        f"{'In a typical row, the' if totals.rows > 1 else 'The'} model puts the head of a typical junction within "
        f"{figure(INTERVAL * np.median(deviations), 2)} {unit} with 95 % probability. The least certain is junction "
        f"{job.network.node_names[worst]}, within {figure(INTERVAL * deviations[worst], 2)} {unit}."
    )
    if not answers.warnings:
        return verdict
    rows = f"{totals.unfamiliar:,} of {counted(len(answers.record), 'row')}"
    return f"{verdict} That does not hold in {rows}, where the model is outside what it was trained on."
