"""The verdict of `pignn estimate`, which is that of the test whether the file can explain the readings."""

from collections.abc import Sequence

import numpy as np

from pignn_lightning.reports.content import Verdict
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.estimate.settings import SETTINGS, Z_95
from pignn_lightning.studies.estimation.placement import Choice
from pignn_lightning.studies.estimation.record_estimator import RecordEstimator
from pignn_lightning.studies.estimation.tally import Tally
from pignn_lightning.wording import agreeing, counted, figure, joined, named


def verdict_of(job: JobContext, estimator: RecordEstimator, loggers: Sequence[Choice]) -> Verdict:
    tally = estimator.tally
    disputes = _on_disputed_statuses(job, tally)
    steps = _on_rejected_readings(job, tally)
    failure = tally.failure()
    misfit = tally.misfit()
    if failure:
        step = f"Find those rows in {job.table_name('status')}, and check their statuses, levels and readings."
        return Verdict("no verdict", failure, [step, *disputes, *steps])
    if misfit:
        return Verdict("failed", misfit, [*disputes, *tally.remedies(), *steps])
    if not tally.used.any():
        reason = "No reading could be used, so the estimate is the file's own state, and nothing has tested it."
        return Verdict("no verdict", reason, steps or ["Give readings that are not blank."])
    readings = "the readings"
    if tally.flagged.any():
        readings = f"{int(tally.used.sum()):,} of the {int(tally.readings.sum()):,} readings"
    reason = (
        f"The file can explain {readings}. Their misfit is {tally.misfit_ratio:.2f}, where the file's uncertainty and "
        f"the noise would give about 1, and up to {tally.allowed_misfit_ratio:.2f} passes."
    )
    unmeasured = [job.network.tank_names[tank] for tank in np.flatnonzero(estimator.inputs.unmeasured_tanks)]
    if unmeasured and estimator.spreads.level != 0:
        steps.append(f"Give --measured-levels for {named('tank', unmeasured)}, to narrow the intervals.")
    steps += _on_more_loggers(job, loggers)
    steps.append(f"Allow each head a margin of {Z_95} times its entry in {job.table_name('heads_sd')}.")
    return Verdict("passed", reason, [*disputes, *steps])


def facts_of(job: JobContext, tally: Tally) -> list[str]:
    """Return the main findings, which are a sentence or two each."""
    network = job.network
    facts = _on_certainty(job, tally)
    count = int(tally.flags.sum())
    if count:
        contradict = "and the other readings contradict" if len(tally.flags) > 1 else "contradicts"
        facts.append(
            f"The file {contradict} {counted(count, 'reading')} of {named('sensor', _rejected_sensors(tally))}, "
            f"which {agreeing(count, 'was', 'were')} set aside."
        )
    disputed = [network.pump_names[pump] for pump in np.flatnonzero(tally.disputed_statuses)]
    if disputed:
        facts.append(f"The meter and the given status or speed disagree on whether {named('pump', disputed)} ran.")
    overruled = [network.pump_names[pump] for pump in np.flatnonzero(tally.overruled)]
    if overruled:
        facts.append(f"The meter and the other sensors disagree on whether {named('pump', overruled)} ran.")
    switched = np.flatnonzero(tally.switched).tolist()
    if switched:
        links = joined(
            f"{network.link_names[link]} in {counted(int(tally.switched[link]), 'row')}" for link in switched
        )
        facts.append(f"The readings fit better with these links switched from their expected state: {links}.")
    unseen = [network.node_names[junction] for junction in np.flatnonzero(tally.uninformed)]
    if unseen and tally.used.any():
        within = _interval(job, tally.unaided_deviations[tally.uninformed].max())
        facts.append(
            f"The readings tell next to nothing about the head at {named('junction', unseen)}, which the file alone "
            f"gives to within {within}."
        )
    return facts


def _on_certainty(job: JobContext, tally: Tally) -> list[str]:
    """Say how well the heads are known. Rows with no reading to use are told of apart from the others."""
    solved = np.isfinite(tally.median_deviations[:, 0])
    has_readings = tally.used.any(axis=1)
    facts = []
    if (solved & has_readings).any() and not tally.misfit():
        typical, unaided = np.median(tally.median_deviations[solved & has_readings], axis=0)
        worst = int(np.nanargmax(tally.deviations))
        opening = "In a typical row, the" if len(solved) > 1 else "The"
        facts.append(
            f"{opening} head of a typical junction is known to within {_interval(job, typical)} with 95 % probability, "
            f"against {_interval(job, unaided)} from the file alone. The least certain is junction "
            f"{job.network.node_names[worst]}, within {_interval(job, tally.deviations[worst])}."
        )
    empty = solved & ~has_readings
    if empty.any():
        within = _interval(job, np.median(tally.median_deviations[empty, 0]))
        facts.append(
            f"With no reading to use, the estimate of {counted(int(empty.sum()), 'row')} rests on the file, which "
            f"gives a typical head to within {within}."
        )
    return facts


def _on_disputed_statuses(job: JobContext, tally: Tally) -> list[str]:
    pumps = [job.network.pump_names[pump] for pump in np.flatnonzero(tally.disputed_statuses)]
    if not pumps:
        return []
    return [f"Check the status or speed that was given for {named('pump', pumps)} against the meter, and their clocks."]


def _on_rejected_readings(job: JobContext, tally: Tally) -> list[str]:
    if not tally.flagged.any():
        return []
    causes = (
        "a second leak or closed valve" if tally.with_faults else "a leak or a closed valve, which --faults allows for"
    )
    return [
        f"Check {named('sensor', _rejected_sensors(tally))} at the times in {job.table_name('flagged')}. If the "
        f"readings are sound, look for {causes}."
    ]


def _on_more_loggers(job: JobContext, loggers: Sequence[Choice]) -> list[str]:
    gain = 1 - loggers[0].deviation / loggers[0].before if loggers else 0.0
    if gain <= SETTINGS.min_logger_gain:
        return []
    return [
        f"Add a logger where it would help most, at junction {job.network.node_names[loggers[0].junction]}, to lower "
        f"the heads' standard deviation by {100 * gain:.0f} %."
    ]


def _rejected_sensors(tally: Tally) -> list[str]:
    """Name the sensors with readings that were set aside, from the one with the most."""
    order = np.argsort(-tally.flags, kind="stable")
    return [tally.record.sensors[number].name for number in order if tally.flags[number]]


def _interval(job: JobContext, deviation: float) -> str:
    """Word half the width of the 95 % interval of a head with this standard deviation in m."""
    return f"{figure(Z_95 * deviation / job.units.length, 2)} {job.units.length_name}"
