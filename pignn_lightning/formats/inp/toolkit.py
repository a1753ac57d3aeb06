"""EPANET 2.3's C toolkit. Names are the toolkit's own without `EN_`, and its indices start at 1.

The library is loaded by its path, so it never clashes with WNTR's, which has the same file name.
"""

import ctypes
import functools
import importlib.util
import locale
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pignn_lightning.errors import InputError

NODECOUNT, TANKCOUNT, LINKCOUNT, PATCOUNT, CONTROLCOUNT, RULECOUNT = 0, 1, 2, 3, 5, 6
JUNCTION, RESERVOIR, TANK = range(3)
CVPIPE, PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(10)
# Of nodes
ELEVATION, PATTERN, EMITTER, TANKLEVEL, DEMAND, HEAD, PRESSURE = 0, 2, 3, 8, 9, 10, 11
TANKDIAM, VOLCURVE, MINLEVEL, MAXLEVEL, CANOVERFLOW = 17, 19, 20, 21, 26
# Of links
DIAMETER, LENGTH, ROUGHNESS, MINORLOSS, INITSTATUS, INITSETTING = range(6)
FLOW, VELOCITY, HEADLOSS, STATUS, SETTING, ENERGY, LINKPATTERN = 8, 9, 10, 11, 12, 13, 15
PUMP_POWER, PUMP_HCURVE, PUMP_ECURVE, PUMP_ECOST, PUMP_EPAT = range(18, 23)
GPV_CURVE, PCV_CURVE, LEAK_AREA, LEAK_EXPAN = range(24, 28)
# Options
TRIALS, ACCURACY, EMITEXPON, DEMANDMULT, HEADLOSSFORM = 0, 1, 3, 4, 7
GLOBALEFFIC, GLOBALPRICE, GLOBALPATTERN, DEMANDCHARGE, SP_GRAVITY, SP_VISCOS, UNBALANCED = range(8, 15)
DAMPLIMIT, DEMANDPATTERN, EMITBACKFLOW, PRESS_UNITS = 17, 23, 24, 25
DURATION, HYDSTEP, PATTERNSTEP, PATTERNSTART, REPORTSTEP, REPORTSTART, RULESTEP, STARTTIME = 0, 1, 3, 4, 5, 6, 7, 10
# Controls and rules
LOWLEVEL, HILEVEL, TIMER, TIMEOFDAY = range(4)
SET_CLOSED = -1e10
SET_OPEN = 1e10
R_DEMAND, R_HEAD, R_GRADE, R_LEVEL, R_PRESSURE, R_FLOW, R_STATUS, R_SETTING = range(8)
R_TIME, R_CLOCKTIME, R_FILLTIME, R_DRAINTIME = range(9, 13)
R_LINK, R_SYSTEM = 7, 8
R_IS_OPEN, R_IS_CLOSED, R_IS_ACTIVE = 1, 2, 3
# Values
HW, DW, CM = range(3)
CLOSED, OPEN = DDA, PDA = range(2)
DEMANDFLOW = 31  # of a node: what its customers get
LPS, METERS, CONST_HP, ITERATIONS, NO_REPORT, NOSAVE, INITFLOW = 5, 2, 0, 0, 0, 0, 10

_EPYT_FILE = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}.get(sys.platform, "glnx/libepanet2.so")
_PLACES = ("epyt", f"libraries/{_EPYT_FILE}"), ("epanet", "*epanet2.*")  # the second is owa-epanet's
_WARNINGS = 100  # codes up to this are not errors
_TYPES: dict[str, Any] = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double, "s": ctypes.c_char * 256}
_PARSING = threading.Lock()  # EPANET's parser uses `strtok` and the locale, which all threads share


class ToolkitError(Exception):
    """The message is EPANET's own."""


class Handle(NamedTuple):
    library: ctypes.CDLL
    address: ctypes.c_void_p


@functools.cache
def _library(fastest: bool) -> ctypes.CDLL:
    for package, pattern in _PLACES[::-1] if fastest else _PLACES:
        spec = importlib.util.find_spec(package)
        for path in Path(spec.origin).parent.glob(pattern) if spec and spec.origin else ():
            with suppress(OSError):  # built for another processor
                return ctypes.CDLL(str(path))
    raise InputError("epyt has no EPANET library for this machine. Build one with: pip install 'owa-epanet>=2.3.5'")


@contextmanager
def decimal_points() -> Iterator[None]:
    """EPANET reads numbers by the C locale, which the user's program may have given a decimal comma."""
    former = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, former)


def createproject(fastest: bool = False) -> Handle:
    """`fastest` prefers owa-epanet's build if that is installed: on Linux, epyt's takes three times as long."""
    handle = Handle(_library(fastest), ctypes.c_void_p())
    handle.library.EN_createproject(ctypes.byref(handle.address))
    return handle


def _function(name: str, inputs: str = "", outputs: str = "") -> Callable[..., Any]:
    """A letter of `_TYPES` for each argument and result; `p` is passed as it is."""
    kinds = [_TYPES.get(letter, lambda value: value) for letter in inputs]
    symbol = f"EN_{name}"

    def call(handle: Handle, *arguments: Any) -> Any:
        results = [_TYPES[letter]() for letter in outputs]
        given = (kind(value) for kind, value in zip(kinds, arguments, strict=True))
        code = getattr(handle.library, symbol)(handle.address, *given, *map(ctypes.byref, results))
        if code > _WARNINGS:
            message = _TYPES["s"]()
            handle.library.EN_geterror(code, message, len(message) - 1)
            raise ToolkitError(message.value.decode("latin-1"))
        return results[0].value if len(results) == 1 else [result.value for result in results]

    return call


def open_file(handle: Handle, path: Path, report: Path) -> None:
    names = (str(each).encode("mbcs") if sys.platform == "win32" else os.fsencode(each) for each in (path, report))
    with _PARSING, decimal_points():
        _function("open", "ppp")(handle, *names, b"")


close = _function("close")
deleteproject = _function("deleteproject")
openH = _function("openH")
initH = _function("initH", "i")
closeH = _function("closeH")
runH = _function("runH", "", "l")
nextH = _function("nextH", "", "l")
getcount = _function("getcount", "i", "i")
getflowunits = _function("getflowunits", "", "i")
getoption = _function("getoption", "i", "d")
setoption = _function("setoption", "id")
gettimeparam = _function("gettimeparam", "i", "l")
settimeparam = _function("settimeparam", "il")
getstatistic = _function("getstatistic", "i", "d")
setreport = _function("setreport", "p")
setstatusreport = _function("setstatusreport", "i")
getdemandmodel = _function("getdemandmodel", "", "iddd")
setdemandmodel = _function("setdemandmodel", "iddd")

getnodeid = _function("getnodeid", "i", "s")
getnodetype = _function("getnodetype", "i", "i")
getnodevalue = _function("getnodevalue", "ii", "d")
getnodevalues = _function("getnodevalues", "ip")
setnodevalue = _function("setnodevalue", "iid")
getcoord = _function("getcoord", "i", "dd")
getnumdemands = _function("getnumdemands", "i", "i")
adddemand = _function("adddemand", "idpp")
getbasedemand = _function("getbasedemand", "ii", "d")
setbasedemand = _function("setbasedemand", "iid")
getdemandpattern = _function("getdemandpattern", "ii", "i")
setdemandpattern = _function("setdemandpattern", "iii")

getvertexcount = _function("getvertexcount", "i", "i")
getvertex = _function("getvertex", "ii", "dd")
getlinkid = _function("getlinkid", "i", "s")
getlinktype = _function("getlinktype", "i", "i")
getlinkvalue = _function("getlinkvalue", "ii", "d")
getlinkvalues = _function("getlinkvalues", "ip")
setlinkvalue = _function("setlinkvalue", "iid")
getlinknodes = _function("getlinknodes", "i", "ii")
getpumptype = _function("getpumptype", "i", "i")

getpatternid = _function("getpatternid", "i", "s")
getpatternlen = _function("getpatternlen", "i", "i")
getpatternvalue = _function("getpatternvalue", "ii", "d")
getcurveid = _function("getcurveid", "i", "s")
getcurvelen = _function("getcurvelen", "i", "i")
getcurvevalue = _function("getcurvevalue", "ii", "dd")

getcontrol = _function("getcontrol", "i", "iidid")
getcontrolenabled = _function("getcontrolenabled", "i", "i")
getrule = _function("getrule", "i", "iiid")
getruleenabled = _function("getruleenabled", "i", "i")
getruleID = _function("getruleID", "i", "s")
getpremise = _function("getpremise", "ii", "iiiiiid")
getthenaction = _function("getthenaction", "ii", "iid")
getelseaction = _function("getelseaction", "ii", "iid")
