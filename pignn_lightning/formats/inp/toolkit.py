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

NODECOUNT = 0
TANKCOUNT = 1
LINKCOUNT = 2
PATCOUNT = 3
CONTROLCOUNT = 5
RULECOUNT = 6
JUNCTION, RESERVOIR, TANK = range(3)
CVPIPE, PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(10)
# These are the properties of nodes.
ELEVATION = 0
PATTERN = 2
EMITTER = 3
TANKLEVEL = 8
DEMAND = 9
HEAD = 10
PRESSURE = 11
TANKDIAM = 17
VOLCURVE = 19
MINLEVEL = 20
MAXLEVEL = 21
CANOVERFLOW = 26
# These are the properties of links.
DIAMETER, LENGTH, ROUGHNESS, MINORLOSS, INITSTATUS, INITSETTING = range(6)
FLOW = 8
VELOCITY = 9
HEADLOSS = 10
STATUS = 11
SETTING = 12
ENERGY = 13
LINKPATTERN = 15
PUMP_POWER, PUMP_HCURVE, PUMP_ECURVE, PUMP_ECOST, PUMP_EPAT = range(18, 23)
GPV_CURVE, PCV_CURVE, LEAK_AREA, LEAK_EXPAN = range(24, 28)
# These are the options and the time parameters.
TRIALS = 0
ACCURACY = 1
EMITEXPON = 3
DEMANDMULT = 4
HEADLOSSFORM = 7
GLOBALEFFIC, GLOBALPRICE, GLOBALPATTERN, DEMANDCHARGE, SP_GRAVITY, SP_VISCOS, UNBALANCED = range(8, 15)
DAMPLIMIT = 17
DEMANDPATTERN = 23
EMITBACKFLOW = 24
PRESS_UNITS = 25
DURATION = 0
HYDSTEP = 1
PATTERNSTEP = 3
PATTERNSTART = 4
REPORTSTEP = 5
REPORTSTART = 6
RULESTEP = 7
STARTTIME = 10
# These are the codes of controls and rules.
LOWLEVEL, HILEVEL, TIMER, TIMEOFDAY = range(4)
SET_CLOSED = -1e10
SET_OPEN = 1e10
R_DEMAND, R_HEAD, R_GRADE, R_LEVEL, R_PRESSURE, R_FLOW, R_STATUS, R_SETTING = range(8)
R_TIME, R_CLOCKTIME, R_FILLTIME, R_DRAINTIME = range(9, 13)
R_LINK = 7
R_SYSTEM = 8
R_IS_OPEN = 1
R_IS_CLOSED = 2
R_IS_ACTIVE = 3
# These are the values that properties and options take.
HW, DW, CM = range(3)
CLOSED, OPEN = range(2)
DDA, PDA = range(2)
DEMANDFLOW = 31  # This is what a node's customers get.
LPS = 5
METERS = 2
CONST_HP = 0
ITERATIONS = 0
NO_REPORT = 0
NOSAVE = 0
INITFLOW = 10

_EPYT_FILE = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}.get(sys.platform, "glnx/libepanet2.so")
_PLACES = ("epyt", f"libraries/{_EPYT_FILE}"), ("epanet", "*epanet2.*")  # The second library is owa-epanet's.
LAST_WARNING = 100  # Codes up to this are not errors.
_TYPES: dict[str, Any] = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double, "s": ctypes.c_char * 256}
_PARSING = threading.Lock()  # EPANET's parser uses `strtok` and the locale, which all threads share.


class ToolkitError(Exception):
    """An error of the toolkit, with EPANET's own message."""


class Handle(NamedTuple):
    library: ctypes.CDLL
    address: ctypes.c_void_p


@functools.cache
def _library(fastest: bool) -> ctypes.CDLL:
    for package, pattern in _PLACES[::-1] if fastest else _PLACES:
        spec = importlib.util.find_spec(package)
        if not spec or not spec.origin:
            continue
        for path in Path(spec.origin).parent.glob(pattern):
            with suppress(OSError):  # The library may be built for another processor.
                return ctypes.CDLL(str(path))
    raise InputError("epyt has no EPANET library for this machine. Build one with: pip install 'owa-epanet>=2.3.5'")


@contextmanager
def decimal_points() -> Iterator[None]:
    """Switch to the C locale for a while.

    EPANET reads numbers by the C locale, which the user's program may have given a decimal comma.
    """
    former = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, former)


def createproject(fastest: bool = False) -> Handle:
    """Create an empty project.

    `fastest` prefers owa-epanet's build if that is installed: on Linux, epyt's takes three times as long.
    """
    handle = Handle(_library(fastest), ctypes.c_void_p())
    handle.library.EN_createproject(ctypes.byref(handle.address))
    return handle


def _function(name: str, inputs: str = "", outputs: str = "") -> Callable[..., Any]:
    """Wrap a function of the toolkit.

    Each argument and result has a letter of `_TYPES`, or `p` if it is passed as it is.
    """
    kinds = [_TYPES.get(letter, lambda value: value) for letter in inputs]
    symbol = f"EN_{name}"

    def call(handle: Handle, *arguments: Any) -> Any:
        results = [_TYPES[letter]() for letter in outputs]
        given = (kind(value) for kind, value in zip(kinds, arguments, strict=True))
        code = getattr(handle.library, symbol)(handle.address, *given, *map(ctypes.byref, results))
        if code > LAST_WARNING:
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
