import csv
import io
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from dss_flexbound import InputError, Options
from dss_flexbound.sweep.case import Case, Row
from dss_flexbound.sweep.folder import Resumed, claim_folder
from dss_flexbound.sweep.model import PreparedFeeder
from dss_flexbound.sweep.plan import Plan, Variant
from dss_flexbound.sweep.worker import Failure

pytest.importorskip("distributed")

PLAN = Plan({}, (), Options(), "")


def case(seed, feeder="007", digest="a", **options):
    variant = Variant("pf", 0.25, seed)
    return Case(
        feeder,
        PreparedFeeder(Path(), digest, 1),
        variant,
        variant.applied_to(Options(**options)),
        "",
    )


def row(case):
    kw = {"dp_plus_kw": 1234.5 + case.variant.seed, "dp_minus_kw": -0.125, "width_kw": 1300}
    kw |= {"available_plus_kw": 2000, "available_minus_kw": -2000}
    return Row(**case.labels, **kw, status="secure", holds_after_controls=True, notes='Δ, "p"')


def sweep(path, cases):
    """What was found in the folder, and its rows once the others have been added."""
    with claim_folder(path, PLAN) as folder:
        resumed = folder.resume(cases)
        for each in cases:
            if not folder.has(each):
                folder.add(row(each))
        return resumed, folder.put_in_order()


def cells(path):
    return list(csv.reader(io.StringIO(path.read_text("utf-8"))))


def test_a_line_cut_anywhere_costs_that_row_alone(tmp_path):
    cases = [case(1), case(2)]
    _, rows = sweep(tmp_path, cases)
    table = tmp_path / "sweep.csv"
    whole = table.read_bytes()
    for end in range(whole.rindex(b"\n", 0, -1) + 1, len(whole)):
        table.write_bytes(whole[:end])
        assert sweep(tmp_path, cases) == (Resumed(1 + (end == len(whole) - 1), 0, 0), rows)
        assert table.read_bytes() == whole


@pytest.mark.parametrize("changed", [{"load_flex": 0.3}, {"digest": "b"}])
def test_rows_of_other_inputs_are_set_aside_and_come_back(tmp_path, changed):
    sweep(tmp_path, [case(1), case(2)])
    before = cells(tmp_path / "sweep.csv")
    assert sweep(tmp_path, [case(1, **changed), case(2)])[0] == Resumed(1, 0, 1)
    assert cells(tmp_path / "set-aside.csv") == before[:2]
    assert sweep(tmp_path, [case(1), case(2)])[0] == Resumed(2, 0, 1)
    assert cells(tmp_path / "sweep.csv") == before
    assert sweep(tmp_path, [case(1), case(2), case(1, **changed)])[0] == Resumed(3, 0, 0)
    assert not (tmp_path / "set-aside.csv").exists()


def test_stating_a_default_or_renaming_a_feeder_keeps_the_row(tmp_path):
    sweep(tmp_path, [case(1)])
    resumed, rows = sweep(tmp_path, [case(1, feeder="=1+1", load_flex=0.2)])
    assert (resumed, rows[0].feeder) == (Resumed(1, 0, 0), "=1+1")
    assert cells(tmp_path / "sweep.csv")[1][0] == "'=1+1"


def test_a_failed_row_is_tried_again(tmp_path):
    with claim_folder(tmp_path, PLAN) as folder:
        folder.resume([case(1)])
        folder.add(case(1).failed(Failure("engine", "No\nsolution.")))
    assert "No solution." in cells(tmp_path / "sweep.csv")[1]
    assert sweep(tmp_path, [case(1)]) == (Resumed(0, 1, 0), [row(case(1))])


@pytest.mark.parametrize(
    ("separator", "mark", "encoding"),
    [(",", ".", "utf-8-sig"), (";", ",", "utf-8"), ("\t", ",", "utf-16")],
)
def test_a_table_that_a_spreadsheet_saved_resumes(tmp_path, separator, mark, encoding):
    cases = [case(1), case(2), case(3)]
    _, rows = sweep(tmp_path, cases)
    header, *lines = cells(tmp_path / "sweep.csv")
    lines = [["7", *(cell.replace(".", mark) for cell in line[1:]), "mine"] for line in lines]
    lines[2][header.index("dp_plus_kw")] = "#VALUE!"
    with (tmp_path / "sweep.csv").open("w", encoding=encoding, newline="") as file:
        saved = [["My study"], [*header, "Remark"], *reversed(lines), lines[0], [], ["Total"]]
        csv.writer(file, delimiter=separator).writerows(saved)
    assert sweep(tmp_path, cases) == (Resumed(2, 0, 2), rows)
    assert [line[-2] for line in cells(tmp_path / "sweep.csv")] == ["Remark", "mine", "mine", ""]
    assert [line[0] for line in cells(tmp_path / "set-aside.csv")] == ["feeder", "7", "Total"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sweep.csv", "my,own\n1,2", "not a sweep's table"),
        ("sweep.json", "[]", "not written by a sweep"),
        ("sweep.json", '{"format_version": 2}', "format version 2"),
    ],
)
def test_files_of_others_are_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        sweep(tmp_path, [case(1)])
    assert (tmp_path / name).read_text() == text


def test_only_a_plot_that_a_sweep_drew_is_replaced(tmp_path):
    plot = tmp_path / "sweep.png"
    for picture in (b"first", b"second"):
        with claim_folder(tmp_path, PLAN) as folder:
            folder.put_plot(picture)
        assert plot.read_bytes() == picture
    for folder in (tmp_path, tmp_path / "new"):
        folder.mkdir(exist_ok=True)
        (folder / "sweep.png").write_bytes(b"Software\0Matplotlib, but mine")
        with pytest.raises(InputError, match="would be lost"), claim_folder(folder, PLAN):
            pass
        assert (folder / "sweep.png").read_bytes().endswith(b"mine")


def test_the_plot_of_a_released_sweep_is_its_own(tmp_path):
    (tmp_path / "sweep.json").write_text('{"format_version": 1, "feeders": {}}')
    Figure((1, 1)).savefig(tmp_path / "sweep.png")
    sweep(tmp_path, [case(1)])
    with claim_folder(tmp_path, PLAN) as folder:
        folder.put_plot(b"new")
    assert (tmp_path / "sweep.png").read_bytes() == b"new"
