"""The page and the picture of `pignn predict`, gathered a block of samples at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from pignn_lightning.errors import printable
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.state import State, below_zero
from pignn_lightning.reports.content import Chart, Report, Verdict, View
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.outcomes import MOST_ROWS, Incident, Outcome, Outcomes, customers_of, past_their_curves
from pignn_lightning.reports.traces import Traces
from pignn_lightning.wording import agreeing, counted, named, sentence, span

#: A finding says what is amiss at the IDs that it is given.
Finding = Callable[[Sequence[str]], str]


def _negative(junctions: Sequence[str]) -> str:
    return f"the pressure is negative at {named('junction', junctions)}"


def _unsupplied(junctions: Sequence[str]) -> str:
    return f"no water can reach {named('junction', junctions)}"


def _unrefined(report: Report, failing: bool) -> Report:
    """Withhold the verdict of the model's own answers, if some have not converged."""
    reason = "The model's own answers have not all converged, so their pressures may be wrong."
    verdict = Verdict("no verdict", reason, ["Leave out --no-refine, so that the exact solver finishes them."])
    failure = [report.verdict.reason] if failing else []
    return replace(report, verdict=verdict, facts=[*failure, *report.facts])


class Summary:
    """This gathers what the page needs of the samples so far."""

    def __init__(self, job: JobContext, count: int, times: np.ndarray | None, learned: bool) -> None:
        """There will be `count` samples. They have `times` if they are the file's own, and not a table's.

        If `learned`, the model answers them, and otherwise the exact solver.
        """
        self.learned = learned
        self.job = job
        self.network = job.network
        self.times = times
        self.outcomes = Outcomes(job, "sample", labelled=times is None and count > 1)
        self.customers = customers_of(job.network)
        self.traces = None if times is None else Traces(times, 1, 1)
        self.by_solver = 0
        self.unconverged = 0
        self.first_failure = ""
        self.largest_residual = 0.0
        self.findings = dict[Finding, tuple[int, set[str]]]()  # each one's number of samples, and its IDs
        self.plotted: tuple[Outcome, np.ndarray, np.ndarray] | None = None  # a sample, its pressures and its flows

    def add(self, labels: list[str], conditions: Conditions, state: State) -> None:
        first = self.outcomes.count
        network = self.network
        failed = ~state.converged.numpy()
        times = np.full(len(labels), np.nan) if self.times is None else self.times[first : first + len(labels)]
        # The solver's failures are not answers. The model's own unrefined answers are, if rough ones.
        void = failed & state._by_solver.numpy()
        pressures = state.pressures[:, : network.junction_count].numpy()
        lowest, junctions = self._lowest(pressures, conditions.demands.numpy() > 0)
        lowest[void] = math.inf
        self.outcomes.cut_off |= state.unsupplied.numpy()[void].any(axis=0)
        rows = ~void if void.any() else slice(None)
        every = np.arange(network.junction_count)
        self.outcomes.add_pressures(every, pressures[rows], np.array(labels, dtype=object)[rows], times[rows])
        if self.traces:
            charted = np.where(void, np.nan, lowest / self.job.units.pressure)
            self.traces.add(slice(0, 1), times, charted[None, :, None])

        def outcome(sample: int) -> Outcome:
            pressure = float(lowest[sample])
            junction = int(junctions[sample])
            time = float(times[sample])
            failures = []
            if void[sample]:
                failures.append(self._cause(state, sample)._replace(time=time))
            elif short[sample]:
                failures.append(self.outcomes.shortage(pressure, junction, time))
            return Outcome(labels[sample], not void[sample], pressure, junction, time, failures)

        short = self.outcomes.is_short(lowest)
        least = int(lowest.argmin())
        candidates = np.union1d(self._among_worst(lowest, void), [least]).astype(int).tolist()
        self.outcomes.add(map(outcome, candidates), len(labels), int((short | void).sum()))
        if self.plotted is None or lowest[least] < self.plotted[0].lowest:
            self.plotted = outcome(least), pressures[least].copy(), state.flows[least].numpy().copy()
        if failed.any() and not self.unconverged:
            sample = int(failed.argmax())
            which = f"sample {labels[sample]}" if self.times is None else self.outcomes.when(times[sample]).strip()
            self.first_failure = f"The first is {which}, where {self._cause(state, sample).what}."
        self.unconverged += int(failed.sum())
        self.by_solver += int(state._by_solver.sum())
        self.largest_residual = max(self.largest_residual, float(state.residual.max()))
        self._add_findings(state)

    def _lowest(self, pressures: np.ndarray, demanding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find each sample's lowest pressure at a customer, and its junction. With no customer, all junctions count."""
        if not pressures.shape[1]:
            return np.full(len(pressures), math.inf), np.zeros(len(pressures), dtype=np.int64)
        customers = demanding | self.customers
        self.outcomes.customers |= customers.any(axis=0)
        counting = (customers | ~customers.any(axis=1, keepdims=True)) & ~np.isnan(pressures)
        pressures = np.where(counting, pressures, math.inf)
        junctions = pressures.argmin(axis=1)
        return pressures[np.arange(len(pressures)), junctions], junctions

    def _among_worst(self, lowest: np.ndarray, void: np.ndarray) -> np.ndarray:
        """Choose the samples that may belong in the report's table."""
        order = np.lexsort((lowest, ~void))[:MOST_ROWS]
        kept = self.outcomes.worst
        return order if len(kept) < MOST_ROWS else order[void[order] | (lowest[order] < kept[-1].lowest)]

    def _cause(self, state: State, sample: int) -> Incident:
        """Say why a sample is not converged."""
        if cut := state.unsupplied[sample].nonzero()[:, 0].tolist():
            cause = "cut off by closed links, an empty tank or a valve's limit"
            return self.outcomes.befalling(cut, f"is {cause}", f"are {cause}")
        return Incident(f"the equations are left with a residual of {float(state.residual[sample]):.1e}", None)

    def _add_findings(self, state: State) -> None:
        below, where = below_zero(state)
        self._count(_negative, below, [self.network.node_names[i] for i in where])
        for finding, marks, names in (
            (_unsupplied, state.unsupplied, self.network.node_names),
            (past_their_curves, state.past_curve, self.network.pump_names),
        ):
            if marks.any():
                self._count(finding, marks.any(dim=1), [names[i] for i in marks.any(dim=0).nonzero()[:, 0].tolist()])

    def _count(self, finding: Finding, samples: torch.Tensor, names: list[str]) -> None:
        if names:
            count, known = self.findings.get(finding, (0, set()))
            self.findings[finding] = count + int(samples.sum()), known | set(names)

    def report(self, notes: Sequence[str]) -> Report:
        warnings = []
        total = self.outcomes.count
        units = self.job.units
        for finding, (count, names) in self.findings.items():
            share = f"in {count:,} of {total:,} samples, " if total > 1 else ""
            warnings.append(sentence(share + finding(sorted(names))))
        charts = []
        if self.traces and total > 1 and self.outcomes.lowest:
            title = f"lowest pressure at a customer ({units.pressure_name})"
            view = View("", [self.traces.line(0, 0)])
            limit = self.outcomes.limit / units.pressure if self.outcomes.failing else None
            charts.append(Chart(title, self.traces.seconds, [""], [view], limit))
        facts = [f"{self.unconverged_share()}."] if self.unconverged else []
        report = self.outcomes.report(
            "Steady states", facts=facts, details=self._details(), warnings=warnings, notes=notes, charts=charts
        )
        if self.unconverged and self.outcomes.worst[0].converged:
            return _unrefined(report, bool(self.outcomes.failing))
        return report

    def _details(self) -> list[str]:
        total = self.outcomes.count
        solved = counted(total, "sample")
        if self.times is not None and total > 1:
            solved += f" through {span(self.times[-1])}"
        how = f"The exact solver was run on {solved}"
        if self.learned:
            how = f"The learned model was run on {solved}"
            how += f", and the exact solver finished {self.by_solver:,}" if self.by_solver else ""
        return [
            f"{how}.",
            f"The largest residual, the relative error in the equations, is {self.largest_residual:.1e}.",
        ]

    def unconverged_share(self) -> str:
        if self.outcomes.count == 1:
            return "The sample is not converged"
        verb = agreeing(self.unconverged, "is", "are")
        return f"{self.unconverged:,} of {self.outcomes.count:,} samples {verb} not converged"

    def plot(self, path: Path) -> None:
        """Draw the sample with the lowest pressure."""
        from matplotlib.figure import Figure  # It is slow to import, and few jobs plot.

        from pignn_lightning.reports.drawing import Shading, draw_network, save

        if self.plotted is None:
            return
        outcome, pressures, flows = self.plotted
        units = self.job.units
        figure = Figure(figsize=(10, 7), layout="constrained")
        names = units.names()
        junctions = Shading(
            pressures[: self.network.junction_count] / units.pressure, f"pressure ({names['pressure']})"
        )
        links = Shading(np.abs(flows) / units.flow, f"size of flow ({names['flow']})", logarithmic=True)
        draw_network(figure.subplots(), self.network, junctions, links)
        title = self.network.name
        if outcome.lowest < math.inf:
            title += f": the lowest pressure at a customer is at {self.outcomes.place(outcome)}"
        figure.suptitle(printable(title), parse_math=False)
        save(figure, path)
