"""Code in a case file is refused if it could change the tables, and otherwise passed over."""

from importlib.resources import files

import pytest

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.transmission.matpower import read_case

PJM = (files("dss_flexbound.feeders") / "pjm5" / "pjm5.m").read_text()
LAST_LINE = PJM.count("\n")


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "case.m").write_text(text)
        return repr(read_case(tmp_path / "case.m"))

    return read


@pytest.mark.parametrize(
    "code",
    [
        "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
        "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;",
        "mpc.gen(mpc.gen(:, 9) >= 500, :) = [];",
        "mpc.branch ...\n  (1, 6) = 50;",
        "mpc.branch(:, 4) *= 2;",
        "mpc.baseMVA += 1;",
        "mpc.baseMVA++;",
        "mpc.baseMVA = 50/3;",
        "mpc.bus = [1 3 9000 0 0] / 1e3;",
        "mpc.bus = [1; 3; 9; 0; 0]';",
        "mpc.bus = ...\n  sortrows(mpc.bus);",
        "mpc.dcline(1, :) = link;",
        "mpc = scale_load(2, mpc);",
        "mpc = struct();",
        "mpc.('bus')(1, 3) = 5;",
        "mpc(1).bus(1, 3) = 5;",
        "[mpc.bus, mpc.gen] = scale_load(2, mpc.bus, mpc.gen);",
        "if heavy, mpc.baseMVA = 10; end",
        "if heavy mpc.baseMVA = 10; end",
        "try mpc.baseMVA = 10; end",
        "if early, return; end; mpc.baseMVA = 10;",
        "note = '50% more'; mpc.bus(2, 3) = 450;",
        "x = y'; mpc.bus(2, 3) = 450; z = y';",
        "eval('mpc.bus(2, 3) = 450');",
        "load winter.mat",
        "run('winter.m')",
        "add_winter_loads;",
    ],
)
def test_code_that_could_change_a_table_is_refused_with_its_line(read, code):
    with pytest.raises(InputError, match=f"line {LAST_LINE + 5} .*MATLAB code.*savecase"):
        read(f"{PJM}%{{\n%}}\nx = ...\n1;\n{code}\n")


@pytest.mark.parametrize(
    "code",
    [
        "define_constants;\n[PQ, PV, ...\n REF] = idx_bus;\nVbase = mpc.bus(1, BASE_KV) * 1e3;",
        "mpc.bus_name = {\n'A 50% ]';\n'O''Hare (mpc.bus(1) = 2';\n\"C's\";\n};",
        "for k = 1:5\n  mpc.bus_name{k} = num2str(mpc.bus(k, 1));\nend",
        "mpc.reserves.gen = [1 1]; old.bus = [1 2]; load = 3; kept(mpc.bus(end, 1)) = 1;",
        "if mpc.baseMVA ~= 100, warning('mpc.bus = eval(x)'); else disp(mpc.gen); end",
        "mpc.dcline = []; mpc.dclinecost = zeros(0, 7); mpc = toggle_dcline(mpc, 'on');",
        "% mpc.bus(:, 3) = 0;\n%{\n%{\n%}\nmpc.bus(:, 3) = 0;\n%}",
        "return;\nmpc.baseMVA = 10;",
        "end\nfunction mpc = unused(mpc)\nmpc.baseMVA = 10;\nend",
    ],
)
def test_other_code_is_passed_over(read, code):
    assert read(PJM + code) == read(PJM)


def test_the_struct_may_have_any_name_and_a_script_will_do(read):
    script = "clear; mpc = struct();\n" + PJM.partition("\n")[2]
    for text in (PJM, script):
        assert read(text.replace("mpc", "grid")) == read(text) == read(PJM)


@pytest.mark.parametrize(
    ("code", "message"),
    [("x = [1 2\n3 4", r"never closes its `\[`"), ("x = (1];", "has a `]` that closes nothing")],
)
def test_a_stray_bracket_cannot_hide_what_follows(read, code, message):
    with pytest.raises(InputError, match=f"line {LAST_LINE + 1} {message}"):
        read(PJM + code)
