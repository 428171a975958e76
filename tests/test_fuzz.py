"""Damaged files end in a result or a clear error."""

import random
import re

import pytest
from cosim.samples import STUDY, published
from opendss.circuits import script

from dss_flexbound import InputError, Options, import_glm
from dss_flexbound.core.results.result import Result
from dss_flexbound.cosim.study_file import load_study
from dss_flexbound.opendss.script.reader import read_commands
from dss_flexbound.opendss.syntax import fields

SCRIPT = script("""var @kw=5
new loadshape.s npts=2 mult=(file=day.csv col=1) action=normalize
new pvsystem.p bus1=b kva=@kw debugtrace=yes
~ pmpp=(2 3 *) ! kW
/* old
*/
set datapath=. mode=daily
redirect "part.dss"
pvsystem.p.kva=7
show voltages
DOScmd echo
""")
GLM = """#define VOLTS=2400
module powerflow { solver_method NR; }
object node { name head; phases ABCN; bustype SWING; nominal_voltage ${VOLTS}; } // source
object overhead_line { phases ABCN; from head; to load:7; length 1 mile;
    configuration object line_configuration { z11 1+2j; z22 1+2j; z33 1+2j; }; }
object load:7 { name end; phases ABCN; nominal_voltage 2.4 kV; constant_power_A 99-2j; }
"""
CURVES = Options(mode="as4777a", volt_var_points="0.9:0.4,1.1:-0.4", volt_watt_points="1:1,1.1:0")
RESULT = (
    published()
    .model_copy(update={"options": CURVES})
    .model_dump_json(include=set(Result.model_fields), indent=1)
)
ODD = [
    *"\"'[]{}()=,;.~@!#$\\/\n\t\0é\u2028",
    *("", "/*", "//", "..", "-1", "0", "1e999", "nan", "null", "true", "[]", "{}", "'~nobody'"),
    *("9" * 5000, "[" * 3000, "x" * 300, "\nredirect input\n", '\n#include "input"\n'),
]


def damaged(text, rng):
    pieces = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces))
        pieces[at : at + rng.choice([0, 1, 1, 4])] = [rng.choice(rng.choice([ODD, pieces]))]
    data = "".join(pieces).encode(rng.choice(["utf-8"] * 4 + ["utf-16", "utf-16-be"]))
    return data[: rng.randrange(len(data))] if rng.random() < 0.1 else data


def read_script(path):
    for command in read_commands(path, path.parent):
        verb, *given = fields(command.text)
        assert verb.value not in ("show", "doscmd", "redirect")
        if given and given[0].value.startswith("pvsystem."):
            assert "debugtrace" not in [field.name for field in given]


def read_glm(path):
    import_glm(path, path.parent / "out", overwrite=True)


def read_points(path):
    text = path.read_bytes().decode(errors="replace")
    Options.parse({"mode": "ieee1547b", "volt_var_points": text}, "Bad options")


@pytest.mark.parametrize(
    ("text", "read"),
    [
        (SCRIPT, read_script),
        (GLM, read_glm),
        (STUDY, load_study),
        (RESULT, Result.read),
        ("0.92:0.44, 0.98:0, 1.08:-0.44", read_points),
    ],
    ids=["script", "glm", "study", "result", "points"],
)
def test_a_damaged_file_is_read_or_refused(write_script, text, read):
    write_script("1\n2\n", "day.csv")
    write_script("new load.l bus1=b", "part.dss")
    path, rng, refused, trials = write_script(text, "input"), random.Random(1), 0, 600
    read(path)
    for _ in range(trials):
        path.write_bytes(damaged(text, rng))
        try:
            read(path)
        except InputError:
            refused += 1
    assert 0 < refused < trials
