"""Profiles as spreadsheets save them: read as they were meant, or named with their line."""

import struct

import pytest
from opendss.circuits import script

import dss_flexbound
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

MEANT = [0.25, 1.0, 0.8]
ARRAY, SECOND = "mult=(file=use.csv)", "mult=(file=use.csv col=2)"


@pytest.fixture
def model(write_script, tmp_path):
    def write(data, source=ARRAY):
        (tmp_path / "use.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        shape = f"new loadshape.use npts=3 interval=8\n~ {source}\n"
        return write_script(script(shape + "new load.shop bus1=b kv=12.47 kw=1 daily=use"))

    return write


def followed(path, engine_name):
    """The load's kW at the three points, and the notes at the first."""
    feeder, found = Feeder.open(path, engine_name), []
    for hour in (8, 16, 24):
        feeder.step_to(3600 * hour, 900)
        with feeder.hold(Options()) as plant:
            found.append((-plant.point.resources.p_kw[0], " ".join(plant.point.notes)))
    return pytest.approx([kw for kw, _ in found]), found[0][1]


@pytest.mark.parametrize(
    ("data", "source", "line"),
    [
        ("0,25\n1\n0,8\n", ARRAY, 1),
        ("0,25\r\n1,00\r\n0,80", "csvfile=use.csv", 1),
        ('"0,25"\n"1,0"\n"0,8"\n', ARRAY, 1),
        ("0.25\n\n1\n0.8\n", ARRAY, 2),
        ("0.25\r\r\n1\r\r\n0.8\r\r\n0.1\r\r\n", ARRAY, 2),
        ("\n0.25\n1\n0.8\n", ARRAY, 1),
        ("sep=;\n8;0,25\n16;1\n24;0,8\n", SECOND, 1),
        ("sep=,\nh,p\n8,0.25\n16,1\n24,0.8\n", "mult=(file=use.csv column=2 header=yes)", 2),
        ("Shop, week 3\n\nh;p\n8;0.25\n16;1\n24;0.8\n;\nsum;2.05\n", SECOND, 1),
        ("8\t0,25\n16\t1\n24\t0,8\n", SECOND, 1),
        ("8 0,25\n16 1\n24 0,8\n", SECOND, 1),
        ("1 May 08:00,0.25\n1 May 16:00,1\n2 May 00:00,0.8\n", "mult=(file=use.csv col=2)", 1),
        ("8;0,25\n16;1\n24;0,8\n", "interval=0 csvfile=use.csv", 1),
        ("0,25;0,1\n1;0,3\n0,8;0,2\n", "pqcsvfile=use.csv", 1),
    ],
)
def test_a_misread_file_is_read_as_meant(model, engine_name, data, source, line):
    kw, notes = followed(model(data, source), engine_name)
    assert kw == MEANT
    assert f"misreads them until you correct them: use.csv (line {line})" in notes


@pytest.mark.parametrize(
    ("data", "source", "expected"),
    [
        ("0.25\n1\n8e-1\n\n\n", ARRAY, MEANT),
        ("p\n0.25\n1\n0.8\nend\n", "mult=(file=use.csv header=yes)", MEANT),
        ("8, 0.25\n16, 1 ! noon\n24, 0.8\n32,\n", SECOND, MEANT),
        ("1 May 08:00,0.25\n1 May 16:00,1\n2 May 00:00,0.8\n", "mult=(file=use.csv col=4)", MEANT),
        ("12,4\n30,9\n7,2\n", "mult=(file=use.csv column=1)", [12, 30, 7]),
        ("0,4\n1,9\n1,2\n", "mult=(file=use.csv) qmult=(file=use.csv col=2)", [0, 1, 1]),
        ("8,12\n16,30\n24,7\n", "interval=0 csvfile=use.csv", [12, 30, 7]),
    ],
)
def test_what_opendss_reads_right_is_left_alone(model, data, source, expected):
    path = model(data, source)
    feeder = Feeder.open(path)
    values = feeder.engine.command("? loadshape.use.mult").strip("[]").split()
    assert [float(each) for each in values] == pytest.approx(expected)
    assert not any("use.csv" in each for each in dss_flexbound.inspect(path, hour=16).notes)


@pytest.mark.parametrize(
    ("data", "source", "words"),
    [
        ("0.25\n\n0.8\n", ARRAY, "line 2: A value is missing"),
        ("0.25\n\n0.8\n0.3\n0.4\n", ARRAY, "line 2: A value is missing"),
        ("8,0.25\n16,\n24,0.8\n", SECOND, "line 2: A value is missing"),
        ("8,\n16,1\n24,0.8\n32,1\n", SECOND, "line 1: A value is missing"),
        ("0.25\n1\n0.8\n", SECOND, "line 1: A value is missing"),
        ("#N/A\n1\n0.8\n0.3\n", ARRAY, "line 1: '#N/A' is not a number"),
        ("25%\n100%\n80%\n", ARRAY, "line 1: '25%' is not a number"),
        ("12,4\n30,9\n7,2\n", ARRAY, "line 1: '12,4' may be one number or two"),
        ("8,0\n16,0,95\n24,1\n", SECOND, "line 2: This row has more cells"),
        ("p\n", "mult=(file=use.csv header=yes)", "line 1: The file ends, with 0 of"),
        ("0.1\n0.2\n", "mult=[1 1 1] qmult=(file=use.csv)", "line 2: The file ends, with 2 of"),
    ],
)
def test_a_file_in_doubt_stops_only_a_time_series(model, engine_name, data, source, words):
    path = model(data, source)
    with pytest.raises(InputError, match=rf"use\.csv, {words}"):
        dss_flexbound.inspect(path, hour=8, engine=engine_name)
    notes = dss_flexbound.inspect(path, engine=engine_name).notes
    assert any("has a fault" in each and "use.csv, line" in each for each in notes)


@pytest.mark.parametrize(
    ("data", "source", "words"),
    [
        ("0.25\n1\n", ARRAY, "use.csv (it ends at line 2, with 2 of 3)"),
        (struct.pack("2f", 0.25, 1), "sngfile=use.csv", "use.csv (it has 2 of 3)"),
        ("", "mult=[0.25 1]", "(mult has 2 of 3)"),
        ("", "mult=[0,25 1 0,8]", "correct them: loadshape.use (mult)"),
    ],
)
def test_too_few_values_are_named(model, data, source, words):
    kw, notes = followed(model(data, source), "opendssdirect")
    assert kw.expected[:2] == pytest.approx([0.25, 1])
    assert words in notes


def test_a_curve_in_doubt_is_refused_at_once(write_script):
    write_script("0.1,0.9\n0.5,\n1,0.97\n", "eff.csv")
    with pytest.raises(InputError, match=r"eff\.csv, line 2: A value is missing"):
        Feeder.open(write_script(script("new xycurve.e npts=3 csvfile=eff.csv")))


@pytest.mark.parametrize(
    "points",
    ["npts=2 points=(20, 1, 60, 0.8)", "npts=2\n~ po=[20 1 60 0.8 70 0]", "points=[20 1 60 .8]"],
)
def test_a_curve_may_be_given_by_its_points(write_script, engine_name, points):
    pv = "new pvsystem.p bus1=b kv=12.47 pmpp=100 kva=120 temperature=50 p-tcurve=heat"
    path = write_script(script(f"new xycurve.heat {points}\n{pv}"))
    assert dss_flexbound.inspect(path, engine=engine_name).resources[0].p_kw == pytest.approx(85)
