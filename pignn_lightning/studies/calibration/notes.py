"""What a user should know about how a fit went."""

from collections.abc import Iterator, Mapping

import numpy as np

from pignn_lightning.errors import listing
from pignn_lightning.studies.calibration.boundaries import fixed_by_controls
from pignn_lightning.studies.calibration.complete_fit import CompleteFit
from pignn_lightning.studies.calibration.empirical_bayes import FitOutcome
from pignn_lightning.studies.calibration.problem import CalibrationProblem
from pignn_lightning.studies.calibration.result import Details
from pignn_lightning.studies.calibration.settings import REPORTING, TINY
from pignn_lightning.studies.calibration.tables import own_errors, shared_offset
from pignn_lightning.wording import agreeing, named


def notes_on_inputs(fit: CompleteFit, measured_valves: list[str], outlets: Mapping[str, int]) -> Iterator[str]:
    """Say which inputs were worked out from the readings, and which known ones the calibrated network lacks."""
    rows = fit.problem.rows
    network = rows.network
    record = rows.record
    if measured_valves:
        yield (
            f"The head loss of {named('valve', measured_valves)} follows no constant setting, so the setting in each "
            "row was worked out from the flow and the loggers on both sides."
        )
    followers = {f"set point of valve {name}": logger for name, logger in outlets.items()}
    for number, logger in fit.references.items():
        what = "head of reservoir" if number < rows.boundaries.reservoirs else "set point of valve"
        followers[f"{what} {rows.boundaries.names[number]}"] = logger
    for what, logger in followers.items():
        yield (
            f"Among the measured inputs, the {what} follows logger "
            f"{record.sensors[logger].name}. The errors with measured inputs leave that logger out."
        )
    links = {"statuses": range(len(network.link_names)), "pump_speeds": [pump.link for pump in network.pumps]}
    links["valve_settings"] = [valve.link for valve in network.valves]
    given = {links[name][column] for name, known in record.known.items() if name in links for column in known.columns}
    kept = [network.link_names[link] for link in sorted(given & fixed_by_controls(network))]
    if kept and record.times is not None:
        its = agreeing(len(kept), "its", "their")
        yield f"The calibrated network operates {named('link', kept)} as the file does, and not by {its} known states."


def notes_on(
    problem: CalibrationProblem, outcome: FitOutcome, details: Details, unconverged_tests: int
) -> Iterator[str]:
    """Return the sentences of `Calibration.notes` that concern the fit."""
    rows = problem.rows
    fit = outcome.fit
    network = rows.network
    count = len(details.after)
    if not outcome.converged:
        yield f"The fit had not settled after {outcome.iterations} steps. Its values are the best that it reached."
    if unconverged_tests:
        yield f"Of the further fits that test this one, {unconverged_tests} did not settle."
    for name, values in (("file", details.before), ("calibrated network", details.modelled)):
        failed = int(np.isnan(values).any(axis=1).sum())
        if failed:
            yield f"The {name} could not be solved in {failed:,} of {count:,} rows, which its errors leave out."
    if rows.record.times is not None and problem.settings.fit_until is not None and len(rows.record) == count:
        yield "No reading comes after the time at which the fit was to end, so no unseen days test it."
    if fit.is_local:
        yield (
            "The readings point to errors in single pipes and demands, and not to ageing. So no factor on roughness "
            "is shared, and a pipe that no reading depends on keeps the file's."
        )
    shared = shared_offset(problem, fit)
    if shared:
        yield (
            f"Most loggers read about {abs(shared):.2g} m {'higher' if shared > 0 else 'lower'} than the model, which "
            "was put down to their offsets. Check the datum of the survey, since an error there can also show as a "
            "false throttle."
        )
    flipped = fit.flipped & np.array([switch.tank is None for switch in rows.switches], dtype=bool)
    if flipped.any():
        switches = [switch for switch, each in zip(rows.switches, flipped.T, strict=True) if each.any()]
        links = listing(network.link_names[action.link] for switch in switches for action in switch.openings)
        yield (
            f"In {int(flipped.any(axis=1).sum()):,} rows, the readings show link {links} switched otherwise than "
            "in a run of the file. The fit followed the readings."
        )
    loggers = problem.noise_prior.loggers[: details.after.shape[1]]
    offsets = problem.prior.values(fit.terms)["offset"]
    followed = own_errors(problem, outcome.step)[:, loggers]
    run = (rows.record.readings - details.modelled[details.fitted_rows] - offsets)[:, loggers]
    both = np.isfinite(followed + run)
    if rows.record.times is not None:
        both[rows.record.times < 0] = False
    if rows.tanks and np.square(run[both]).sum() > REPORTING.run_error * np.square(followed[both]).sum():
        ratio = np.sqrt(np.square(run[both]).sum() / max(np.square(followed[both]).sum(), TINY))
        yield (
            "In a run of the calibrated network, the tanks do not fill and empty quite when the readings suggest. That "
            f"makes its error {ratio:.1f} times that of the fit, which followed the readings. Check the controls and "
            "the tanks' sizes, and give any measured levels and pump states that you have left out."
        )
    extra = rows.record.extra_demands
    if extra and np.nan_to_num(extra.values).any():
        yield "The extra demands were used in the fit, and are not part of the calibrated network."
