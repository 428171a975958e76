"""The functions and action numbers of EPRI's C interface, as its Direct DLL manual lists them."""


class Call:
    CIRCUITS = "DSSI", 0
    VERSION = "DSSS", 1
    DATA_PATH = "DSSS", 2
    PROPERTY = "DSSProperties", 2
    CLASSES = "DSSV", 0
    OPTIONS = "DSSExecutiveI", 1
    OPTION = "DSSExecutiveS", 1
    FIRST_OF_CLASS = "ActiveClassI", 0
    OBJECT_PROPERTY_NAMES = "DSSElementV", 0

    BUSES = "CircuitI", 1
    NODES = "CircuitI", 2
    SELECT_BUS = "CircuitI", 9
    CIRCUIT_NAME = "CircuitS", 0
    SELECT_ELEMENT = "CircuitS", 3
    SELECT_CLASS = "CircuitS", 5
    TOTAL_POWER = "CircuitV", 3
    BUS_NAMES = "CircuitV", 7
    NODE_ORDER = "CircuitV", 19
    CLASS_SIZE = "ActiveClassI", 3
    CLASS_NAMES = "ActiveClassV", 0
    KV_BASE = "BUSF", 0
    X = "BUSF", 1
    Y = "BUSF", 3
    HAS_COORDINATES = "BUSI", 2

    CONDUCTORS = "CktElementI", 1
    PHASES = "CktElementI", 2
    IS_ENABLED = "CktElementI", 12
    ENABLE = "CktElementI", 13
    VARIABLE = "CktElementF", 4
    ELEMENT_NAME = "CktElementS", 0
    ELEMENT_BUSES = "CktElementV", 0
    CURRENTS = "CktElementV", 3
    POWERS = "CktElementV", 4
    PROPERTY_NAMES = "CktElementV", 10
    PRIMITIVE = "CktElementV", 12
    ELEMENT_NODES = "CktElementV", 17
    OPEN = "CktElementV", 21
    CLOSE = "CktElementV", 22
    IS_OPEN = "CktElementV", 23

    ZIPV = "DSSLoadsV", 1
    SELECT_SHAPE = "LoadShapeS", 1
    USE_ACTUAL = "LoadShapeI", 6
    SELECT_REGULATOR = "RegControlsS", 1
    SELECT_TRANSFORMER = "TransformersS", 3
    SELECT_WINDING = "TransformersI", 3
    TAP = "TransformersF", 2
    SELECT_CAPACITOR = "CapacitorsS", 1
    STATES = "CapacitorsV", 1

    SOLVE_NO_CONTROL = "SolutionI", 30
    INIT_SNAP = "SolutionI", 32
    CHECK_CONTROLS = "SolutionI", 33
    CONTROLS_DONE = "SolutionI", 42
    CLEAN_UP = "SolutionI", 45
    CLEAR_QUEUE = "CtrlQueueI", 0
    QUEUE_SIZE = "CtrlQueueI", 9


SETTINGS = {
    "Mode": ("SolutionI", 1),
    "Hour": ("SolutionI", 3),
    "Iterations": ("SolutionI", 7),
    "MaxIterations": ("SolutionI", 8),
    "Number": ("SolutionI", 10),
    "LoadModel": ("SolutionI", 14),
    "ControlMode": ("SolutionI", 20),
    "ControlIterations": ("SolutionI", 22),
    "MaxControlIterations": ("SolutionI", 24),
    "Converged": ("SolutionI", 38),
    "Seconds": ("SolutionF", 2),
    "StepSize": ("SolutionF", 4),
    "Convergence": ("SolutionF", 8),
}
"""The getters. Each one's setter has the next number."""

LOAD_NUMBERS = {
    "model": ("DSSLoads", 7),
    "cvrwatts": ("DSSLoadsF", 16),
    "cvrvars": ("DSSLoadsF", 18),
    "vmaxpu": ("DSSLoadsF", 28),
    "vminpu": ("DSSLoadsF", 34),
}
"""Getters of properties."""

SELECT = {
    "Load": ("DSSLoads", 3),
    "PVSystem": ("PVsystemsI", 4),
    "Generator": ("GeneratorsI", 8),
    "Storage": ("StoragesI", 4),
}
"""By position."""

MEMBERS = {
    "Load": {
        "kW": ("DSSLoadsF", 0, 1),
        "kvar": ("DSSLoadsF", 4, 5),
        "PF": ("DSSLoadsF", 6, 7),
        "AllocationFactor": ("DSSLoadsF", 12, 13),
        "CFactor": ("DSSLoadsF", 14, 15),
        "kWh": ("DSSLoadsF", 22, 23),
        "kWhDays": ("DSSLoadsF", 24, 25),
        "XfkVA": ("DSSLoadsF", 36, 37),
        "Status": ("DSSLoads", 11, 12),
    },
    "PVSystem": {
        "Irradiance": ("PVsystemsF", 0, 1),
        "kW": ("PVsystemsF", 2, -1),
        "kvar": ("PVsystemsF", 3, 4),
        "pf": ("PVsystemsF", 5, 6),
        "kVARated": ("PVsystemsF", 7, 8),
        "Pmpp": ("PVsystemsF", 9, 10),
    },
    "Generator": {
        "kW": ("GeneratorsF", 2, 3),
        "kvar": ("GeneratorsF", 4, 5),
        "PF": ("GeneratorsF", 6, 7),
        "kVARated": ("GeneratorsF", 8, 9),
        "Model": ("GeneratorsI", 9, 10),
    },
    "RegControl": {"TapNumber": ("RegControlsI", 13, 14)},
}
"""The function, its getter and its setter."""
