"""Runs as a table: a row for each run, or the mean, spread and count for each group of runs."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.evaluation.sweeps.runs import DONE, FORWARD_ERRORS, MISSING, SweepRun, is_of_a_control
from pignn_lightning.wording import joined

_NOT_FINITE = "diverged"
_CUT_SHORT = "Run {} was stopped by {} before its last epoch, and counts as it then was."
#: Runs that differ in any of these must not share a mean.
_UNLIKE = "benchmark_version", "scored_without", "benchmark_seen", "supervised"


@dataclass(frozen=True)
class Spread:
    """This is the mean of a figure over runs, and their sample standard deviation, which takes at least two runs."""

    mean: float
    std: float | None


Cell = str | int | float | Spread | None


@dataclass(frozen=True)
class SweepTable:
    columns: list[str]
    rows: list[dict[str, Cell]]
    figures: list[str]  # the columns that hold measurements
    notes: list[str] = field(default_factory=list)


def by_run(runs: list[SweepRun], wanted: Sequence[str] | None) -> SweepTable:
    """Return a table with a row for each run. `wanted` chooses among the figures, and is None for all of them."""
    figures = _chosen(runs, wanted)
    if wanted is None:  # scripts may count on these columns, even where no run has finished
        forward = not figures or FORWARD_ERRORS.keys() & set(figures)
        figures = _union([["validation_score"], FORWARD_ERRORS if forward else [], figures])
    hidden = _hidden_settings(runs)
    settings = _union([*run.overrides, *hidden, *run.labels] for run in runs)
    rows: list[dict[str, Cell]] = []
    for run in runs:
        rows.append({"job": run.name, **run.overrides, **run.labels, "status": run.status, **run.figures})
        rows[-1] |= {key: run.setting(key) for key in hidden}
    return SweepTable(["job", *settings, "status", *figures], rows, figures)


def by_group(runs: list[SweepRun], keys: Sequence[str], wanted: Sequence[str] | None) -> SweepTable:
    """Return a table with a row for each combination of the keys' values. Its notes name every run that a row lacks."""
    keys = _union([keys, _hidden_settings(runs)])
    figures = _chosen(runs, wanted)
    groups = _groups([_judged(run, figures) for run in runs], keys)
    rows = []
    notes = []
    for values, members in groups.items():
        row: dict[str, Cell] = dict(zip(keys, values, strict=True))
        done = [run for run in members if run.status == DONE]
        lost = [run for run in members if run.status != DONE]
        lost += _absent_seeds(members, runs, keys, values)
        row |= _shared_labels(done)
        row |= {"count": len(done), "left_out": len(lost)}
        row |= {name: _spread(done, name) for name in figures}
        rows.append(row)
        notes += [_about(run) for run in lost]
        notes += _partial_figures(done, figures) + _diverged_controls(done, figures) + _repeats(done)
        notes += [_CUT_SHORT.format(run.name, run.labels["stopped_by"]) for run in done if "stopped_by" in run.labels]
    labels = _union(run.labels for run in runs)
    counts = ["count", "left_out"] if any(row["left_out"] for row in rows) else ["count"]
    return SweepTable(_union([keys, labels, counts, figures]), rows, figures, [_caption(groups.values()), *notes])


def _union(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


def _hidden_settings(runs: list[SweepRun]) -> list[str]:
    """Return `model`, if nobody typed it and yet the runs' weights made it differ, as
    weights=shipped,untrained does.
    """
    if any("model" in run.overrides for run in runs) or not any(run.has_stored_model for run in runs):
        return []
    return ["model"] if len({run.setting("model") for run in runs if run.status == DONE}) > 1 else []


def _chosen(runs: list[SweepRun], wanted: Sequence[str] | None) -> list[str]:
    present = _union(run.figures for run in runs)
    if unknown := [name for name in wanted or () if name not in present]:
        offered = f"They have {listing(map(printable, present), 30)}." if present else "None of them has finished."
        raise InputError(f"No run has the figure {printable(unknown[0])}. {offered}")
    return _union([wanted or present])


def _judged(run: SweepRun, figures: list[str]) -> SweepRun:
    """Return the run with its true status.

    A run whose model has a figure that is not finite counts as failed, since no mean could hold it.
    """
    finite = all(math.isfinite(run.figures.get(name, 0.0)) for name in figures if not is_of_a_control(name))
    return run if finite else replace(run, status=_NOT_FINITE)


def _groups(runs: list[SweepRun], keys: list[str]) -> dict[tuple[str | None, ...], list[SweepRun]]:
    groups: dict[tuple[str | None, ...], list[SweepRun]] = {}
    spellings: dict[tuple[Decimal | str | None, ...], tuple[str | None, ...]] = {}
    for run in runs:
        values = tuple(run.setting(key) for key in keys)
        first = spellings.setdefault(tuple(map(_meaning, values)), values)
        groups.setdefault(first, []).append(run)
    for column, key in enumerate(keys):
        if all(values[column] is None for values in groups):
            typed = listing(map(printable, _union(run.overrides for run in runs)), 30) or "nothing"
            hint = " Put a space between two keys, and no comma." if "," in key else ""
            raise InputError(
                f"No run has a setting {printable(key)} to group by. Their command lines set {typed}.{hint}"
            )
    return groups


def _meaning(value: str | None) -> Decimal | str | None:
    """Return what is the same for every spelling of a value, such as 1e-3 and 0.001, or a text with and without its
    quotes.
    """
    if value is None or value == "null":
        return None
    try:
        number = Decimal(value)
    except InvalidOperation:
        is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
        return value[1:-1] if is_quoted else value
    return number if number.is_finite() else value


def _absent_seeds(
    members: list[SweepRun], runs: list[SweepRun], keys: list[str], values: tuple[str | None, ...]
) -> list[SweepRun]:
    """Return the seeds that other groups have and this one lacks."""
    if "seed" in keys:
        return []
    present = {run.setting("seed") for run in members}
    seeds = _union([run.overrides["seed"]] for run in runs if "seed" in run.overrides)
    settings = {key: value for key, value in zip(keys, values, strict=True) if value is not None}
    return [SweepRun("", settings | {"seed": seed}, MISSING) for seed in seeds if seed not in present]


def _shared_labels(done: list[SweepRun]) -> dict[str, Cell]:
    for label in _UNLIKE:
        if others := [run for run in done if run.labels.get(label) != done[0].labels.get(label)]:
            raise InputError(
                f"Runs {printable(done[0].name)} and {printable(others[0].name)} differ in {label}, so their figures "
                f"cannot share a mean. Add {label} to --by."
            )
    return {label: text for run in done for label, text in run.labels.items()}


def _spread(done: list[SweepRun], figure: str) -> Spread | None:
    values = [run.figures[figure] for run in done if figure in run.figures]
    if not values or not all(map(math.isfinite, values)):
        return None
    return Spread(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None)


def _about(run: SweepRun) -> str:
    settings = " ".join(f"{key}={value}" for key, value in run.overrides.items()) or "the defaults"
    if run.status == MISSING:
        return f"Missing: the run with {settings}."
    return f"{run.status.capitalize()}: run {run.name}, with {settings}."


def _partial_figures(done: list[SweepRun], figures: list[str]) -> list[str]:
    """Return a note for each run that lacks a figure which others of its group have."""
    present = [name for name in figures if any(name in run.figures for run in done)]
    lacking = {run.name: [name for name in present if name not in run.figures] for run in done}
    return [f"Run {run} has no {joined(names)}, so fewer runs count there." for run, names in lacking.items() if names]


def _diverged_controls(done: list[SweepRun], figures: list[str]) -> list[str]:
    broken = {run.name: [name for name in figures if not math.isfinite(run.figures.get(name, 0.0))] for run in done}
    note = "A control diverged in run {}, so its row has no mean of {}."
    return [note.format(run, joined(names)) for run, names in broken.items() if names]


def _repeats(done: list[SweepRun]) -> list[str]:
    """Return a note for each run that has the settings of an earlier one, since it narrows the spread."""
    firsts = [next(other for other in done if other.overrides == run.overrides) for run in done]
    pairs = [(run, first) for run, first in zip(done, firsts, strict=True) if run is not first]
    return [f"Run {run.name} repeats the settings of run {first.name}, and both count." for run, first in pairs]


def _caption(groups: Iterable[list[SweepRun]]) -> str:
    varied = _union(_varied(members) for members in groups)
    over = f"runs that differ in {joined(varied, len(varied))}" if varied else "runs"
    return f"Each figure is the mean and the sample standard deviation over {over}."


def _varied(members: list[SweepRun]) -> list[str]:
    keys = _union(run.overrides for run in members)
    return [key for key in keys if len({_meaning(run.setting(key)) for run in members}) > 1]
