"""Meters that log a register of volume, or totaliser, in place of a flow."""

from dataclasses import replace

import numpy as np

from pignn_lightning.errors import InputError, printable
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.alignment import interval_of
from pignn_lightning.studies.measurements.channels import Channel, with_noise_of_flows
from pignn_lightning.studies.measurements.record import Floats, Mask
from pignn_lightning.studies.measurements.settings import ALIGNMENT, REGISTERS, UNIT_CHECK
from pignn_lightning.wording import counted


def differenced(network: Network, channel: Channel, notes: list[str]) -> Channel:
    """Turn volumes in time order into flows, and add a note.

    The mean flow between two readings belongs to the first of them, since a state holds until the next, as in EPANET.
    A step over a reset, a jump or a gap gives no flow, nor does a fall of a register that counts one way.
    """
    about = f"{channel.source}: {printable(channel.name)}"
    if len(channel.at) < 2:
        raise InputError(f"{about} is a register of volume, so it needs readings at two times or more.")
    steps = np.diff(channel.at)
    flows = np.diff(channel.values) / steps
    falls = _resets(channel.values)
    moving = flows[~falls & (flows != 0)]
    one_way = max((moving > 0).sum(), (moving < 0).sum()) >= REGISTERS.min_rising_share * len(moving)
    may_reverse = channel.tag is not None and channel.tag.register
    if not one_way and not may_reverse:
        raise InputError(
            f"{about} is in {channel.unit}, but rises and falls, which a register does not. If each value is the "
            "volume of one interval, give a unit of flow and a 'factor' in the table of tags. If the meter counts "
            "both ways, give it the quantity 'register' there."
        )
    if len(moving) and not may_reverse:
        falls |= flows * np.median(moving) < 0
    usable = ~_with_dropouts(channel.values, falls)
    if len(moving):
        high_flow = np.quantile(np.abs(moving), UNIT_CHECK.flow_quantiles[1], method="lower")
        usable &= np.abs(flows) <= REGISTERS.max_flow_ratio * high_flow
    interval = float(np.median(steps))
    if interval_of(channel.at):
        usable &= steps <= ALIGNMENT.min_gap_intervals * interval
    skipped = int((~usable).sum())
    left_out = f" A reset, a fall, a jump or a gap left out {counted(skipped, 'step')}." if skipped else ""
    notes.append(f"{about} was read as a register, and each flow is the mean until its next reading.{left_out}")
    flow = replace(channel, at=channel.at[:-1], values=flows).keep(usable)
    return replace(with_noise_of_flows(network, flow, interval), unit="m3/s", size=1.0)


def _resets(volumes: Floats) -> Mask:
    """Mark the steps in which a register goes back towards zero."""
    sizes = np.abs(volumes)
    return sizes[1:] < REGISTERS.reset_share * sizes[:-1]


def _with_dropouts(volumes: Floats, falls: Mask) -> Mask:
    """Mark the falls, and the steps after one if the register's next move takes it back to where it was."""
    marked = falls.copy()
    moves = np.flatnonzero(np.diff(volumes))
    for place in np.flatnonzero(falls[moves[:-1]]):
        fall, following = moves[place : place + 2]
        if abs(volumes[following + 1]) >= abs(volumes[fall]):
            marked[fall : following + 1] = True
    return marked


def check_not_register(channel: Channel, total_demand: float) -> None:
    """Refuse flows in time order that only ever rise, if they are absurd or do so for most of a day."""
    sizes = np.abs(channel.values)
    resets = _resets(sizes)
    steps = np.diff(sizes)[~resets]
    if len(steps) < REGISTERS.min_steps or resets.mean() > REGISTERS.max_reset_share:
        return
    if (steps < 0).any() or (steps > 0).sum() < REGISTERS.min_steps:
        return
    absurd = 0 < total_demand < np.quantile(sizes, UNIT_CHECK.flow_quantiles[1]) / UNIT_CHECK.max_flow_ratio
    steady = (steps > 0).mean() >= REGISTERS.min_rising_share
    rises = np.split(channel.at, np.flatnonzero(resets) + 1)
    lasting = max(rise[-1] - rise[0] for rise in rises) >= REGISTERS.min_duration
    from_zero = sizes.min() < REGISTERS.start_share * sizes.max()
    if absurd or (steady and lasting and from_zero and channel.quantity == "flow"):
        raise InputError(
            f"{channel.source}: the values of {printable(channel.name)} only ever rise, as those of a register of "
            f"volume (a totaliser) do. Give its unit of volume, as in '{printable(channel.name, 31)} (m3)' or in the "
            "table of tags, and it will be turned into flows."
        )
