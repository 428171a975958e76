"""The words of the OpenDSS language, and which of them reach outside the engine.

OpenDSS takes a shortened word for the first in its list that starts so. The lists come from the
engine, and words go back to it in full, so that it cannot read them otherwise than we did.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.syntax import Field


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


MODEL_COMMANDS = _words("""
    enable disable open close reset next sample clear calcvoltagebases setkvbase buildy init
    allocateloads makebuslist makeposseq reduce interpolate reconductor setloadandgenkv setbusxy
    updatestorage reprocessbuses cleanup finishtimestep remove select
    capacity _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
""")
"""Passed on as they are. A command that is neither here nor handled by the reader is left out."""

UNFOLLOWED_COMMANDS = _words("""
    distribute rephase obfuscate aggregateprofiles tear_circuit newactor clone abort doscmd
    formedit firstobj nextobj activeobj readefieldhdf fncspublish
""")
"""Left out with a note: they change the circuit, the active element, or a script read later."""

METER_CLASSES = _words("monitor energymeter sensor")
GENERAL_CLASSES = _words("""
    circuit linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata
    cndata tsdata linespacing linegeometry xfmrcode dynamicexp solution
""")
"""They are no part of the circuit, and a second `New` of a name edits the first."""
SPECTRA = _words("default defaultload defaultgen defaultvsource linear pwm6 dc6")
"""Those that every circuit starts with."""

OUTWARD_OPTIONS = _words("""
    editor tracecontrol demandinterval diverbose casename log recorder overloadreport
    voltexceptionreport showexport showreports querylog registryupdate dssvisualizationtool
    opendssviewer dssvinstalled gisinstalled giscoords giscolor gisthickness pypath parallel cpu
    activeactor concatenatereports adiakoptics num_subcircuits coverage
""")
LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
OUTWARD_PROPERTIES = (*LIBRARY_PROPERTIES, "debugtrace", "userdata", "shaftdata", "dynadata")
FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
INWARD_ACTIONS = {
    "loadshape": ("n",),
    "energymeter": ("a", "c", "r", "t"),
    "monitor": ("c", "r", "t"),
    "tshape": (),
    "priceshape": (),
}
"""For classes whose `action` can save a file, the initials of the actions that do not."""

CLASSES_WITH_FILES = frozenset(INWARD_ACTIONS) | set(
    _words("""
    xycurve growthshape spectrum regcontrol capcontrol generator storage relay pvsystem indmach012
    fuse
""")
)

_EPRI_COMMANDS = _words("""
    tear_circuit fncspublish aggregateprofiles usermanual gis readefieldhdf check4updates firstobj
    nextobj countobj activeobj classmembers
""")

EPRI_WORDS = {
    kind: _words(text)
    for kind, text in {
        **dict.fromkeys(("windgen", "fmonitor", "generic5", "pycontrol"), ""),
        "set": """opendssviewer dssvinstalled coverage num_subcircuits adiakoptics linkbranches
            gisinstalled giscoords giscolor gisthickness usemylinkbranches ignoregenqlimits
            ncimqgain statevar pypath iternumber ctrliternumber injcurrent iterminal yprim
            integrationflag""",
        "loadshape": "mode",
        "cndata": "semiconlayer",
        "linegeometry": "conductors",
        "linespacing": "detailed eqdistphph eqdistphn avgphaseheight avgneutralheight",
        "line": "epsrmedium heightoffset heightunit conductors",
        "transformer": "bhpoints bhcurrent bhflux",
        "autotrans": "xfmrcode bhpoints bhcurrent bhflux",
        "regcontrol": "idle idlereverse idleforward fwdthreshold",
        "generator": "rneut xneut",
        "recloser": """phfastcurve phslowcurve gndfastcurve gndslowcurve phfastpickup gndfastpickup
            phinst gndinst resettime mechanicaldelay tdgndfast tdphslow tdgndslow singlephtrip
            singlephlockout lock eventlog debugtrace ratedcurrent interruptingrating phslowpickup
            gndslowpickup""",
        "fuse": "curvemultiplier interruptingrating",
        "swtcontrol": "ratedcurrent",
        "espvlcontrol": "forecast",
        "monitor": "tf",
        "sensor": "action",
    }.items()
}
"""The options and properties that only EPRI's engine lists; none for a class that only it has."""


def is_known(kind: str, name: str) -> bool:
    """Whether opendssdirect has a class, and in it a property or, in "set", an option."""
    if kind == "set":
        return bool(spelt_out(name, options()))
    is_class = kind in map(str.lower, _dictionary().Basic.Classes())
    return is_class and (not name or bool(spelt_out(name, properties(kind))))


def spelt_out(word: str, words: Sequence[str]) -> str | None:
    if not word or word in words:
        return word or None
    return next((full for full in words if full.startswith(word)), None)


def named(given: Sequence[Field], names: Sequence[str]) -> Iterator[Field]:
    """With full names. A value alone belongs to the name after the last one used."""
    position = -1
    for field in given:
        if field.name:
            name = spelt_out(field.name, names) or field.name
            position = names.index(name) if name in names else len(names)
        elif (position := position + 1) < len(names):
            name = names[position]
        else:
            raise InputError(f"The value {field.written} belongs to nothing. Write `name=value`.")
        yield Field(name, field.written)


@cache
def commands() -> tuple[str, ...]:
    executive = _dictionary().Executive
    known = (executive.Command(n + 1).lower() for n in range(executive.NumCommands()))
    return (*known, *_EPRI_COMMANDS)


@cache
def options() -> tuple[str, ...]:
    executive = _dictionary().Executive
    known = (executive.Option(n + 1).lower() for n in range(executive.NumOptions()))
    return (*known, *OUTWARD_OPTIONS)


@cache
def properties(kind: str) -> tuple[str, ...]:
    dss = _dictionary()
    with suppress(dss.DSSException):  # A control complains that it has nothing to control.
        dss.Text.Command(f"new {kind}.sample")
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.First()
    return tuple(name.lower() for name in dss.Element.AllPropertyNames())


@cache
def _dictionary() -> Any:
    """An engine that is only asked for words."""
    import opendssdirect

    may_move = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        dss = opendssdirect.NewContext()
        dss.Text.Command("new circuit.words")
    finally:
        opendssdirect.Basic.AllowChangeDir(may_move)
    return dss
