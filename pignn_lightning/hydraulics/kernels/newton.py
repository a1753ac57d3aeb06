"""Newton's method on a block of samples, revising the modes of links as it goes. The twin is `hydraulics.newton`."""

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.constants import FREE
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.elimination import AHEAD, clear, is_large
from pignn_lightning.hydraulics.kernels.lanes import (
    Lanes,
    absolute,
    add_to,
    bits,
    count,
    double,
    larger,
    load,
    mask_of,
    prefetch,
    root,
    single,
    smaller,
    store,
    where,
)
from pignn_lightning.hydraulics.kernels.laws import pipe_law, rough_pipe_law
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.linear import (
    change_of,
    clear_matrix,
    connect,
    factorise,
    find_heads,
    pin_heads,
    prefetch_link,
    send,
    subtract_demands,
)
from pignn_lightning.hydraulics.kernels.misfit import (
    Sums,
    block_residual,
    device_loss,
    no_links,
    outlet_loss,
    record_residual,
    with_error,
)
from pignn_lightning.hydraulics.kernels.modes import revise
from pignn_lightning.hydraulics.kernels.reach import (
    drop_of,
    mark_supply,
    pumps_and_valves,
    real_links,
    relieve,
    shift_demands,
)


@inlined
def _prefetch_pipe(layout: PackedNetwork, work: Work, link: int) -> None:
    plan = layout.plan
    if is_large(plan) and link < len(plan.slots):
        prefetch_link(layout, work, link, work.surplus)
        prefetch(work.resistance, link)
        prefetch(work.modes, link)
        prefetch(work.factor, plan.slots[link])
        prefetch(work.heads, plan.starts[link])
        prefetch(work.heads, plan.ends[link])


@inlined
def _couple(layout: PackedNetwork, work: Work, link: int, flow: Lanes, conductance: Lanes, change: Lanes) -> None:
    """Add a linearised link to the matrix and to the surplus."""
    connect(layout, work, link, conductance)
    store(work.flow_changes, link, 0, change)
    send(layout, work, link, flow + change)


@inlined
def _add(
    layout: PackedNetwork,
    work: Work,
    link: int,
    flow: Lanes,
    loss: Lanes,
    slope: Lanes,
    secant: bool,
    ratio: Lanes,
    sums: Sums,
) -> Sums:
    """The step may take a secant, and the residual always takes the true slope."""
    start = load(work.heads, layout.plan.starts[link], 0)
    end = load(work.heads, layout.plan.ends[link], 0)
    error = start - end - loss
    per_slope = 1.0 / slope
    conductance = 1.0 / _secant(ratio, slope, loss, start - end) if secant else per_slope
    _couple(layout, work, link, flow, conductance, conductance * error)
    return with_error(sums, start, end, flow, error, slope, per_slope)


@inlined
def _secant(ratio: Lanes, slope: Lanes, loss: Lanes, drop: Lanes) -> Lanes:
    """About the slope from a pipe's flow to the flow that its head drop implies.

    Near the answer that is the true slope. But where a loop is coming to rest, Newton's method only halves its flow
    at each step, and this ends it in one.
    """
    share = root(smaller(absolute(single(drop)) / (absolute(single(loss)) + c.TINY_FLOW), c.MAX_SECANT_RATIO))
    return ratio + (slope - ratio) * double(where(drop * loss < 0.0, share * (share - 1.0) / (share + 1.0), share))


@subroutine
def _add_pipes(layout: PackedNetwork, work: Work, switching: bool, secants: bool) -> Sums:
    stiff = c.CLOSED_SLOPE * layout.slope_unit
    sums = no_links()
    for link in layout.pipes.links:
        _prefetch_pipe(layout, work, link + AHEAD)
        flow = load(work.flows, link, 0)
        ratio, slope = pipe_law(layout.pipes, work, link, absolute(flow))
        if switching:
            held = load(work.modes, link, 0) != FREE
            ratio = where(held, stiff, ratio)
            slope = where(held, stiff, slope)
        sums = _add(layout, work, link, flow, ratio * flow, slope, secants, ratio, sums)
    return sums


@subroutine
def _add_pipes_roughly(layout: PackedNetwork, work: Work, switching: bool) -> Sums:
    stiff = c.CLOSED_SLOPE * layout.slope_unit
    misfit = double(0.0)
    total = double(c.FLOW_FLOOR)
    for link in layout.pipes.links:
        _prefetch_pipe(layout, work, link + AHEAD)
        flow = load(work.flows, link, 0)
        ratio, slope = rough_pipe_law(layout.pipes, work, link, absolute(flow))
        if switching:
            held = load(work.modes, link, 0) != FREE
            ratio = where(held, stiff, ratio)
            slope = where(held, stiff, slope)
        conductance = double(1.0 / slope)
        drop = drop_of(layout, work, link)
        change = conductance * (drop - double(ratio) * flow)
        _couple(layout, work, link, flow, conductance, change)
        misfit = misfit + absolute(change)
        total = total + absolute(flow)
    return Sums(misfit, total, double(0.0))


@inlined
def _add_others(layout: PackedNetwork, work: Work, sums: Sums) -> Sums:
    for number in range(pumps_and_valves(layout)):
        flow = load(work.flows, layout.devices.links[number], 0)
        loss, slope = device_loss(layout, work, number, flow)
        sums = _add(layout, work, layout.devices.links[number], flow, loss, slope, False, slope, sums)
    for outlet in range(len(layout.outlets)):
        flow = load(work.flows, real_links(layout) + outlet, 0)
        loss, slope = outlet_loss(layout, work, outlet, flow)
        sums = _add(layout, work, real_links(layout) + outlet, flow, loss, slope, False, slope, sums)
    return sums


@inlined
def _linearise(layout: PackedNetwork, work: Work, switching: bool, rough: bool, secants: bool) -> tuple[Sums, int]:
    """Assemble the step's equations. Returns the sums of the residual, and the lanes in which a valve pins."""
    clear_matrix(layout, work)
    subtract_demands(work)
    pinning = pin_heads(layout, work)
    sums = _add_pipes_roughly(layout, work, switching) if rough else _add_pipes(layout, work, switching, secants)
    return _add_others(layout, work, sums), pinning


@inlined
def _restrain(layout: PackedNetwork, work: Work) -> None:
    """Keep a constant-power pump's flow positive, and a GPV from stepping over its jump at zero flow."""
    devices = layout.devices
    for number in range(pumps_and_valves(layout)):
        kind = devices.kinds[number]
        link = devices.links[number]
        if kind == at.POWERED or (kind == at.GPV and devices.curves[number, 0].intercept > 0):
            flow = load(work.flows, link, 0)
            change = change_of(layout, work, link)
            if kind == at.POWERED:
                allowed = larger(change, -c.PUMP_FALL * flow)
            else:
                before = flow + 1.5 * c.JUMP_WIDTH
                after = flow + change + 1.5 * c.JUMP_WIDTH
                allowed = where((before * after < 0.0) & (absolute(before) > c.JUMP_WIDTH), 0.0 - before, change)
            store(work.flow_changes, link, 0, where(load(work.modes, link, 0) == FREE, allowed, change))
            store(work.conductance, link, 0, 0.0)


@inlined
def _step(layout: PackedNetwork, work: Work, pinning: int, live: Lanes, length: float) -> Lanes:
    """Solve for the change in heads, so that rounding errors shrink with the step. Returns the flow moved."""
    plan = layout.plan
    moved = double(0.0)
    share = where(live, double(length), 0.0)
    factorise(layout, work, pinning)
    find_heads(layout, work, pinning)
    _restrain(layout, work)
    for node in range(len(plan.order)):
        if is_large(plan):
            prefetch(work.heads, node + 2 * AHEAD)
            prefetch(work.head_changes, node + 2 * AHEAD)
        add_to(work.heads, node, 0, where(live, load(work.head_changes, node, 0), 0.0))
    for link in range(len(plan.slots)):
        prefetch_link(layout, work, link + AHEAD, work.head_changes)
        change = change_of(layout, work, link)
        add_to(work.flows, link, 0, share * change)
        moved += absolute(change)
    return moved


@inlined
def _revise_due(layout: PackedNetwork, work: Work, step: int, live: int, small_steps: int) -> tuple[int, int]:
    """Revise the modes in the lanes whose turn it is, and return what `revise` does."""
    if step == 0 or len(layout.devices.links) + len(layout.outlets) == 0:
        return 0, 0
    interval = c.EARLY_CHECK_INTERVAL if step < c.EARLY_CHECK_STEPS else c.LATE_CHECK_INTERVAL
    due = live if step % interval == 0 else live & small_steps
    return revise(layout, work, due, live if step <= c.OUTLET_CHECK_STEPS else due, step)


@subroutine
def _iterate(
    layout: PackedNetwork, work: Work, tolerance: float, live: int, switching: bool, rough: bool, may_leave: bool
) -> tuple[int, int]:
    """Returns the lanes of `live` that did not converge, and those that did only by giving up on a valve.

    Each step revises the modes, linearises the laws, retires the lanes that have converged, and moves the others.
    These are sets of lanes:

    - `live` are still being solved;
    - `small_steps` moved so little in the last step that their heads can be trusted to set modes;
    - `mode_changes` have a link that calls for another mode, so they cannot end yet;
    - `stuck` have a valve that is kept closed because it cannot hold its setting, and `given_up` ended so;
    - `candidates` pass the cheap part of the test of convergence, and `done` all of it.
    """
    small_steps = 0
    given_up = 0
    last_step = c.NEWTON_STEPS
    for step in range(c.NEWTON_STEPS + 1):
        is_slow = step >= c.USUAL_STEPS
        mode_changes, stuck = _revise_due(layout, work, step, live, small_steps)
        secants = is_slow and step < c.SECANT_STEPS
        sums, pinning = _linearise(layout, work, switching, rough, secants)

        candidates = 0 if rough or step == 0 else live & ~mode_changes & ~bits(sums.misfit > tolerance * sums.total)
        if candidates == live or (candidates and is_slow) or step == last_step:
            residual = block_residual(layout, work, sums)
            record_residual(work, live, residual)
            done = candidates & bits(residual <= tolerance)
            live = live & ~done
            given_up = given_up | (stuck & done)
            if live & bits(residual == residual) == 0 or step == last_step:  # a NaN never recovers
                break
            if may_leave and count(mask_of(live)) <= c.FEW_SAMPLES:
                last_step = min(last_step, step + c.GRACE_STEPS)

        rough = rough and step + 1 < c.FLOAT32_STEPS and live & bits(sums.misfit > c.FLOAT32_MISFIT * sums.total) != 0
        # A half step breaks a cycle between the pieces of a curve.
        length = 0.5 if step > c.CYCLING_STEPS and step % c.DAMPING_INTERVAL == 0 else 1.0
        moved = _step(layout, work, pinning, mask_of(live), length)
        small_steps = bits(moved < (c.SMALL_STEP_WHEN_SLOW if is_slow else c.SMALL_STEP) * sums.total)
    return live, given_up


@subroutine
def converge(
    layout: PackedNetwork, work: Work, tolerance: float, live: int, switching: bool, rough: bool, may_leave: bool
) -> tuple[int, int]:
    """Solve the lanes `live` from the flows and modes that they have, and leave the others as they are.

    Returns the lanes whose iteration did not end, and those whose end is no solution: a zone is starved, or a valve
    was given up on. With `may_leave`, a few slow lanes do not keep the block iterating.
    """
    unfinished = 0
    void = 0
    again = live
    for turn in range(c.RELIEF_ROUNDS + 1):
        left, stuck = _iterate(layout, work, tolerance, again, switching, rough and turn == 0, may_leave)
        unfinished = unfinished | left
        void = (void & ~again) | stuck
        if turn > 0:
            shift_demands(layout, work, 1.0)
        starved = live & mark_supply(layout, work) if switching else 0
        if turn == 0 and starved:
            clear(work.relief, 0)
        again = live & ~unfinished & relieve(layout, work) if starved or turn > 0 else 0
        if again == 0 or turn == c.RELIEF_ROUNDS:
            return unfinished | again, void | starved
        shift_demands(layout, work, -1.0)
    return unfinished, void
