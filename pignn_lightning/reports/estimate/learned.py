"""The report of `pignn estimate --weights`."""

import numpy as np

from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report, Table, Verdict
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.estimate.junction_chart import JunctionChart
from pignn_lightning.reports.estimate.settings import Z_95
from pignn_lightning.reports.measured import element_of, left_out_tables, sensor_table, tags_of, what_was_read
from pignn_lightning.sensors.answers import METHOD, AnsweredRows, Answers
from pignn_lightning.studies.estimation.faults import leaky_pipes
from pignn_lightning.wording import counted, figure

_MARKED_PIPES = 3


class RowMeans:
    """The means over the rows that were answered, in SI units, and the chart of those rows."""

    def __init__(self, job: JobContext, answers: Answers) -> None:
        self.chart = JunctionChart(job, answers.record)
        self.junctions = answers.layout.network.junction_count
        self.rows = 0
        self.unfamiliar = 0
        self._sums = {name: np.zeros(self.junctions) for name in ("heads", "log spreads")}
        self._sums["leaks"] = np.zeros(len(answers.pipe_names))

    def add(self, block: AnsweredRows) -> None:
        kept = block.answered
        self.chart.add(block.rows, block.heads, block.spreads, kept[:, None])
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
    facts = [_on_certainty(job, totals, deviations)] if totals.rows else []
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
        verdict=_verdict(job, answers, totals),
        facts=facts,
        details=[METHOD, *what_was_read(answers.record)],
        colouring=Colouring(
            f"mean pressure ({units.pressure_name})", every, pressures, colours.more_is_better(pressures)
        ),
        other_colourings=maps,
        marks=marks,
        tables=[*tables, sensor_table(elements, answers.record), *left_out_tables(job, answers.record)],
        warnings=answers.warnings,
        notes=[*network.notes, *answers.notes],
        charts=totals.chart.charts(deviations),
        start=answers.record.start,
        tags=tags_of(elements, answers.record),
    )


def _verdict(job: JobContext, answers: Answers, totals: RowMeans) -> Verdict:
    """Judge whether the rows lie within what the model was trained on, which is all that can be tested."""
    status = job.table_name("status")
    exact = "Run the command without --weights, which tests the readings against the file."
    if answers.failure:
        return Verdict("no verdict", answers.failure, [f"Find those rows in {status}, and check their known inputs."])
    if answers.warnings:
        rows = f"{totals.unfamiliar:,} of {counted(len(answers.record), 'row')}"
        reason = f"The model is outside what it was trained on in {rows}, so its intervals do not hold there."
        return Verdict("failed", reason, [f"Do not use the rows that {status} marks as not familiar.", exact])
    reason = "The record lies within what the model was trained on. The answers have had no other test."
    return Verdict("passed", reason, [exact])


def _on_certainty(job: JobContext, totals: RowMeans, deviations: np.ndarray) -> str:
    worst = int(deviations.argmax())
    unit = job.units.length_name
    opening = "In a typical row, the" if totals.rows > 1 else "The"
    return (
        f"{opening} model puts the head of a typical junction within {figure(Z_95 * np.median(deviations), 2)} {unit} "
        f"with 95 % probability. The least certain is junction {job.network.node_names[worst]}, within "
        f"{figure(Z_95 * deviations[worst], 2)} {unit}."
    )
