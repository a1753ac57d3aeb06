"""The sentences that say what a calibration changed in the file, and by how much."""

from collections.abc import Iterator

import numpy as np

from pignn_lightning.reports.calibrate.results import CalibrationTables
from pignn_lightning.reports.calibrate.settings import SETTINGS
from pignn_lightning.wording import counted, figure, joined, named

_MOST_NAMED = 6  # A sentence names no more values.


def changes_in(results: CalibrationTables) -> Iterator[str]:
    """Yield at most four sentences: on heads, on links, on demands and on roughness."""
    for subject, parts in (("Heads and set points", _heads), ("Links", _links), ("Demands", _demands)):
        found = list(parts(results))
        if found:
            yield f"{subject}: {joined(found, _MOST_NAMED)}."
    yield from _roughness(results)


def _heads(results: CalibrationTables) -> Iterator[str]:
    parameters = results.parameters
    changes = results.found._details.changes
    varying = {
        "head": [name for name, (_, pattern) in changes.reservoirs.items() if pattern],
        "setting": [name for name, schedule in changes.schedules.items() if len(schedule) > 1],
        "level": [],
    }
    of_samples = _given_in_samples(results)
    for kind, noun in (("setting", "valve"), ("head", "reservoir"), ("level", "the first level of tank")):
        rows = parameters[parameters.parameter == kind]
        for row in rows.itertuples():
            daily = " on average, with a new daily course" if row.element in varying[kind] else ""
            if kind == "setting" and row.element in changes.setting_shifts:
                daily = " on average, with the same change in each of its controls and rules"
            old, new = (figure(value, 4) for value in (row.file, row.value))
            if (old != new or daily) and (kind, row.element) not in of_samples:
                yield f"{noun} {row.element} went from {old} to {new} {row.unit}{daily}"
        scheduled = set(parameters.element[parameters.parameter == "schedule"]) - set(rows.element)
        yield from (f"{noun} {name} has a new daily course" for name in varying[kind] if name in scheduled)


def _given_in_samples(results: CalibrationTables) -> set[tuple[str, str]]:
    """Return the heads and settings that samples give. Samples have no typical day, so the file does not get those."""
    network = results.job.network
    known = results.record.known if results.record.times is None else {}
    valves = [network.link_names[valve.link] for valve in network.valves]
    kinds = {"reservoir_heads": ("head", network.reservoir_names), "valve_settings": ("setting", valves)}
    return {
        (kind, names[column])
        for name, (kind, names) in kinds.items()
        if name in known
        for column in known[name].columns
    }


def _links(results: CalibrationTables) -> Iterator[str]:
    parameters = results.parameters
    changes = results.found._details.changes
    for row in parameters[parameters.parameter == "loss"].itertuples():
        if np.isinf(row.value):
            yield f"{row.element} was closed"
        elif np.isinf(row.file):
            partly = f", with a loss coefficient of {figure(row.value, 3)}" if np.isfinite(row.low) else ""
            yield f"{row.element} was opened{partly}"
        else:
            yield f"the loss coefficient of {row.element} went from {figure(row.file, 3)} to {figure(row.value, 3)}"
    told = set(parameters.element[parameters.parameter.isin(["setting", "schedule"])])
    operated = [name for name in changes.schedules if name not in told]
    if operated:
        yield f"the typical day of the measured states was written for {named('link', operated)}"


def _demands(results: CalibrationTables) -> Iterator[str]:
    parameters = results.parameters
    zones = parameters.value[parameters.parameter == "zone demand"].to_numpy()
    hours = parameters.value[parameters.parameter == "pattern"].to_numpy()
    emitters = parameters.value[parameters.parameter == "emitter"].to_numpy()
    known = results.found._details.changes.demands
    if len(zones):
        what = "the total" if len(zones) == 1 else f"the totals of {len(zones)} zones"
        yield f"{what} changed by {_percent_range(zones)}"
    if len(hours):
        yield f"single hours by a further {_percent_range(hours)}"
    if len(emitters):
        yield f"the emitters changed by {_percent_range(emitters)}"
    if known:
        yield f"{counted(len(known), 'junction')} got the typical day of the known demands"


def _roughness(results: CalibrationTables) -> Iterator[str]:
    network = results.job.network
    pipes = network.is_pipe
    ratios = results.found.network.roughness[pipes] / network.roughness[pipes]
    if (ratios == 1).all():
        return
    parameters = results.parameters
    far = int((np.abs(ratios - 1) > SETTINGS.far_roughness).sum())
    determined = int(parameters.determined[parameters.parameter == "roughness"].sum())
    yield (
        f"Roughness: the pipes changed by {_percent_range(ratios)}, with a median of {_percent(np.median(ratios))} %. "
        f"Of {counted(len(ratios), 'pipe')}, {far:,} moved by over {100 * SETTINGS.far_roughness:g} %, and the "
        f"readings determine {determined:,} singly."
    )


def _percent(factor: float) -> str:
    percent = round(100 * (factor - 1))
    return f"{percent:+,}".replace("-", "\N{MINUS SIGN}") if percent else "0"


def _percent_range(factors: np.ndarray) -> str:
    return " to ".join(dict.fromkeys([_percent(factors.min()), _percent(factors.max())])) + " %"
