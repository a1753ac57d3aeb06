"""Building a Network from what EPANET's parser read."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import listing
from pignn_lightning.formats.inp import toolkit as en
from pignn_lightning.formats.inp.controls import read_operation
from pignn_lightning.formats.inp.project import Project, open_project, power_error
from pignn_lightning.formats.inp.shipped import file_or_named
from pignn_lightning.formats.text import ASSUMED_ENCODING
from pignn_lightning.hydraulics.curves import opening_curve
from pignn_lightning.hydraulics.time_zero import at_time_zero
from pignn_lightning.network.checks import check_volume_curve, checked
from pignn_lightning.network.elements import (
    CLOSED,
    OPEN,
    Curve,
    Demand,
    Leak,
    PressureDemand,
    Pump,
    Reservoir,
    Tank,
    Times,
    Valve,
)
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import (
    FLOW_UNITS,
    FOOT,
    HORSEPOWER,
    PRESSURE_UNITS,
    PSI_PER_FOOT,
    WATER_VISCOSITY,
    Units,
)

_VALVES = {getattr(en, kind): kind for kind in ("PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")}
_ORIFICE = 4.8149766e-6  # This is EPANET's 0.6 √(2g) in ft, for areas in mm².
_HEADLOSS = {en.HW: "H-W", en.DW: "D-W", en.CM: "C-M"}


def read_inp(path: str | os.PathLike[str], encoding: str | None = None) -> Network:
    """Return the network at time zero."""
    path = file_or_named(Path(path))
    with open_project(path, encoding) as project:
        network = _Reader(project, os.fsencode(path.name).decode(errors="replace")).network()
        network = replace(network, operation=read_operation(project, network), notes=project.notes + network.notes)
    network = at_time_zero(checked(network))
    unusual = [name for name in network.node_names + network.link_names if not name.isascii()]
    if unusual and encoding is None and project.encoding == ASSUMED_ENCODING:
        note = f"{network.name} is not UTF-8, so IDs such as {unusual[0]} were read as Windows-1252."
        network = replace(network, notes=(*network.notes, f"{note} Name the encoding if that is wrong."))
    return network


class _Reader:
    """The reader of one open project.

    The toolkit's indices start at 1, and ours, which every method here takes, start at 0.
    """

    def __init__(self, project: Project, name: str) -> None:
        self.handle = handle = project.handle
        self.name = name
        self.text = project.text
        self.tags = {project.text(link): project.text(tag) for link, tag in project.link_tags.items()}

        def names(kind: int, get_id: Callable[..., bytes]) -> list[str]:
            return [project.text(get_id(handle, i + 1)) for i in range(en.getcount(handle, kind))]

        self.nodes = names(en.NODECOUNT, en.getnodeid)
        self.links = names(en.LINKCOUNT, en.getlinkid)
        self.patterns = names(en.PATCOUNT, en.getpatternid)
        self.node_kinds = np.array([en.getnodetype(handle, i + 1) for i in range(len(self.nodes))])
        self.link_kinds = np.array([en.getlinktype(handle, i + 1) for i in range(len(self.links))])
        self.units = self._units()

    def network(self) -> Network:
        handle = self.handle
        units = self.units
        headloss = _HEADLOSS[int(en.getoption(handle, en.HEADLOSSFORM))]
        pipes = self.link_kinds <= en.PIPE
        ends = np.array([en.getlinknodes(handle, i + 1) for i in range(len(self.links))]).reshape(-1, 2) - 1
        model, minimum, required, exponent = en.getdemandmodel(handle)
        pumps = tuple(map(self._pump, self._links_of(en.PUMP)))
        statuses = self._link_values(en.INITSTATUS).astype(np.int64)
        statuses[pipes] = np.minimum(statuses[pipes], OPEN)
        statuses[[pump.link for pump in pumps if pump.speed == 0]] = CLOSED
        vertices = map(self._vertices, range(len(self.links)))
        powered = [self.links[pump.link] for pump in pumps if not pump.curve and not units.customary]
        return Network(
            name=self.name,
            node_names=self.nodes,
            link_names=self.links,
            elevations=np.array([self._node(i, en.ELEVATION) for i in range(len(self.nodes))]) * units.length,
            coordinates=np.array([self._coordinates(i) for i in range(len(self.nodes))]),
            starts=ends[:, 0].astype(np.int64),
            ends=ends[:, 1].astype(np.int64),
            lengths=self._link_values(en.LENGTH) * units.length * pipes,
            diameters=self._link_values(en.DIAMETER) * units.diameter,
            roughness=self._link_values(en.ROUGHNESS) * units.roughness(headloss),
            minor_losses=self._link_values(en.MINORLOSS),
            statuses=statuses,
            categories=tuple(d for node in self._nodes_of(en.JUNCTION) for d in self._demands(node)),
            reservoirs=tuple(map(self._reservoir, self._nodes_of(en.RESERVOIR))),
            tanks=tuple(map(self._tank, self._nodes_of(en.TANK))),
            pumps=pumps,
            valves=tuple(map(self._valve, self._links_of(*_VALVES))),
            check_valves=tuple(self._links_of(en.CVPIPE)),
            emitters=self._emitters(),
            emitter_exponent=en.getoption(handle, en.EMITEXPON),
            emitter_backflow=bool(en.getoption(handle, en.EMITBACKFLOW)),
            pressure_driven=model == en.PDA,
            pressure_demand=PressureDemand(minimum * units.pressure, required * units.pressure, exponent),
            patterns={name: self._factors(i) for i, name in enumerate(self.patterns)},
            demand_multiplier=en.getoption(handle, en.DEMANDMULT),
            headloss=headloss,
            viscosity=en.getoption(handle, en.SP_VISCOS) * WATER_VISCOSITY,
            units=units,
            times=Times(
                duration=en.gettimeparam(handle, en.DURATION),
                step=en.gettimeparam(handle, en.HYDSTEP),
                pattern_step=en.gettimeparam(handle, en.PATTERNSTEP),
                pattern_start=en.gettimeparam(handle, en.PATTERNSTART),
                report_step=en.gettimeparam(handle, en.REPORTSTEP),
                report_start=en.gettimeparam(handle, en.REPORTSTART),
                rule_step=max(en.gettimeparam(handle, en.RULESTEP), 1),
                clock_start=en.gettimeparam(handle, en.STARTTIME),
            ),
            notes=(_POWER_NOTE.format(listing(powered)),) if powered and power_error() != 1 else (),
            leaks=self._leaks(ends),
            vertices={link: bends for link, bends in enumerate(vertices) if bends},
            link_tags={link: self.tags[name] for link, name in enumerate(self.links) if name in self.tags},
        )

    def _units(self) -> Units:
        """Measure the pressure unit by letting EPANET express one pressure in it and in metres."""
        handle = self.handle
        code = int(en.getoption(handle, en.PRESS_UNITS))
        required = en.getdemandmodel(handle)[2]
        en.setoption(handle, en.PRESS_UNITS, en.METERS)
        metres = en.getdemandmodel(handle)[2]
        en.setoption(handle, en.PRESS_UNITS, code)
        return Units(list(FLOW_UNITS)[en.getflowunits(handle)], PRESSURE_UNITS[code], metres / required)

    def _leaks(self, ends: NDArray[np.int64]) -> tuple[Leak, ...]:
        """Return the leak at each junction.

        A pipe's [LEAKAGE], of fixed area and of area that grows with pressure, is shared by its junctions.
        """
        at_junction = self.node_kinds[ends] == en.JUNCTION
        shares = at_junction / np.maximum(at_junction.sum(axis=1, keepdims=True), 1)
        lengths = self._link_values(en.LENGTH) * (self.link_kinds <= en.PIPE)
        leaks = []
        for quantity, exponent, per in ((en.LEAK_AREA, 0.5, FOOT**2), (en.LEAK_EXPAN, 1.5, FOOT)):
            sizes = self._link_values(quantity) * lengths / 100 * (_ORIFICE / per * self.units.cfs / FOOT**exponent)
            totals = np.bincount(ends.ravel(), (shares * sizes[:, None]).ravel())
            leaks += [Leak(node, float(totals[node]), exponent) for node in np.flatnonzero(totals).tolist()]
        return tuple(leaks)

    def _node(self, node: int, quantity: int) -> float:
        return en.getnodevalue(self.handle, node + 1, quantity)

    def _link(self, link: int, quantity: int) -> float:
        return en.getlinkvalue(self.handle, link + 1, quantity)

    def _link_values(self, quantity: int) -> NDArray[np.float64]:
        return np.array([self._link(i, quantity) for i in range(len(self.links))], dtype=float)

    def _nodes_of(self, kind: int) -> list[int]:
        return np.flatnonzero(self.node_kinds == kind).tolist()

    def _links_of(self, *kinds: int) -> list[int]:
        return np.flatnonzero(np.isin(self.link_kinds, kinds)).tolist()

    def _coordinates(self, node: int) -> list[float]:
        try:
            return en.getcoord(self.handle, node + 1)
        except en.ToolkitError:  # The node has no coordinates.
            return [np.nan, np.nan]

    def _vertices(self, link: int) -> tuple[tuple[float, float], ...]:
        numbers = range(en.getvertexcount(self.handle, link + 1))
        return tuple(tuple(en.getvertex(self.handle, link + 1, i + 1)) for i in numbers)

    def _pattern(self, number: float) -> str | None:
        return self.patterns[int(number) - 1] if number > 0 else None

    def _factors(self, pattern: int) -> tuple[float, ...]:
        periods = range(en.getpatternlen(self.handle, pattern + 1))
        return tuple(en.getpatternvalue(self.handle, pattern + 1, i + 1) for i in periods) or (1.0,)

    def _curve(self, number: float, x_unit: float | None = None, y_unit: float | None = None) -> Curve:
        """Return a curve in SI units. By default it is one of head against flow."""
        count = en.getcurvelen(self.handle, int(number)) if number > 0 else 0
        points = (en.getcurvevalue(self.handle, int(number), i + 1) for i in range(count))
        return tuple((x * (x_unit or self.units.flow), y * (y_unit or self.units.length)) for x, y in points)

    def _demands(self, node: int) -> list[Demand]:
        default = en.getoption(self.handle, en.DEMANDPATTERN)
        demands = []
        for category in range(1, en.getnumdemands(self.handle, node + 1) + 1):
            base = en.getbasedemand(self.handle, node + 1, category)
            pattern = en.getdemandpattern(self.handle, node + 1, category)
            if base:
                demands.append(Demand(node, base * self.units.flow, self._pattern(pattern or default)))
        return demands

    def _reservoir(self, node: int) -> Reservoir:
        pattern = self._pattern(self._node(node, en.PATTERN))
        # A tank without a diameter is a reservoir with a level.
        level = 0.0 if pattern else self._node(node, en.TANKLEVEL)
        return Reservoir(node, (self._node(node, en.ELEVATION) + level) * self.units.length, pattern)

    def _tank(self, node: int) -> Tank:
        level, minimum, maximum, diameter = (
            self._node(node, quantity) * self.units.length
            for quantity in (en.TANKLEVEL, en.MINLEVEL, en.MAXLEVEL, en.TANKDIAM)
        )
        curve = int(self._node(node, en.VOLCURVE))
        if volumes := self._curve(curve, self.units.length, self.units.length**3):
            check_volume_curve(self.name, self.nodes[node], self.text(en.getcurveid(self.handle, curve)), volumes)
        return Tank(node, level, minimum, maximum, diameter, bool(self._node(node, en.CANOVERFLOW)), volumes)

    def _pump(self, link: int) -> Pump:
        constant = en.getpumptype(self.handle, link + 1) == en.CONST_HP
        return Pump(
            link,
            curve=() if constant else self._curve(self._link(link, en.PUMP_HCURVE)),
            power=self._link(link, en.PUMP_POWER) * (HORSEPOWER if self.units.customary else 1e3),
            speed=self._link(link, en.INITSETTING) if self._link(link, en.INITSTATUS) else 0.0,
            pattern=self._pattern(self._link(link, en.LINKPATTERN)),
            efficiency=self._curve(self._link(link, en.PUMP_ECURVE), y_unit=0.01),
            price=self._link(link, en.PUMP_ECOST),
            price_pattern=self._pattern(self._link(link, en.PUMP_EPAT)),
        )

    def _valve(self, link: int) -> Valve:
        kind = _VALVES[self.link_kinds[link]]
        if kind == "GPV":
            return Valve(link, kind, curve=self._curve(self._link(link, en.GPV_CURVE)))
        curve = opening_curve(self._curve(self._link(link, en.PCV_CURVE), 1.0, 0.01)) if kind == "PCV" else ()
        return Valve(link, kind, self._link(link, en.INITSETTING) * self.units.setting(kind), curve)

    def _emitters(self) -> dict[int, float]:
        """Return the emitters' coefficients in SI units.

        Coefficients are per psi or per metre, whatever unit the file reports pressures in.
        """
        gravity = en.getoption(self.handle, en.SP_GRAVITY)
        per_metre = PSI_PER_FOOT * gravity / FOOT if self.units.customary else 1.0
        factor = self.units.flow * per_metre ** en.getoption(self.handle, en.EMITEXPON)
        given = ((node, self._node(node, en.EMITTER)) for node in self._nodes_of(en.JUNCTION))
        return {node: coefficient * factor for node, coefficient in given if coefficient > 0}


_POWER_NOTE = (
    "Pump {} runs at its stated kW, as in EPANET 2.2. EPANET 2.3.5 converts kW twice, and runs it at 1.341 times that."
)
