import csv
from random import Random

import pytest

from dss_flexbound import InputError, Options
from dss_flexbound.core.io.sheet import read_number
from dss_flexbound.core.settings.table import read_table, write_table

CLEAN = (
    "name,p_min_kw,p_max_kw,mode,price_per_mwh\nPVSystem.é,0.5,1200.25,voltvar,\nLoad.b,-9,,,31.5\n"
)
MEANING = [
    {"name": "PVSystem.é", "p_min_kw": 0.5, "p_max_kw": 1200.25, "mode": "voltvar"},
    {"name": "Load.b", "p_min_kw": -9, "price_per_mwh": 31.5},
]
GERMAN = (
    "Name;P min (kW);P_MAX_KW;Mode;Price\nPVSystem.é;0,5;1.200,25;Volt-Var;\nLoad.b;−9;;;31,5\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "t.csv")

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "cp1252"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        ("sep=|\n" + CLEAN.replace(",", "|"), "utf-8"),
        ("Our resources, 2026,,,\n,,,,\n" + CLEAN.replace("\n", "\n\n,,,,\n"), "utf-8"),
        (CLEAN.replace("1200.25", '"1,200.25"').replace("b,", "b ,  "), "utf-8"),
        ("Stand: Mai, neu;;\n" + GERMAN, "utf-8"),
    ],
)
def test_a_table_means_the_same_however_it_was_saved(read, text, encoding):
    assert [
        row.model_dump(exclude={"row", "takes_part"}) for row in read(text, encoding)
    ] == MEANING


@pytest.mark.parametrize(
    ("text", "kw"),
    [
        ("name,p_max_kw\na,1.250", 1.25),
        ("name;p_max_kw\na;1.250\nb;0,5", 1250),
        ("name;p_max_kw\na;1,250\nb;0,5", 1.25),
        ("name;p_max_kw\na;0,250", 0.25),
        ("name;p_max_kw\na;1 250", 1250),
    ],
)
def test_other_cells_settle_what_a_mark_means(read, text, kw):
    assert read(text)[0].p_max_kw == kw


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name;p_max_kw\na;1.250", "may mean 1.25 or 1250"),
        ('name,p_max_kw\na,"1,250"', "may mean 1.25 or 1250"),
        ("name;p_max_kw\na;1,250\nb;0,5\nc;0.5", "ambiguous"),
        ("name,p_min_kw,p_max_kw\na,1,5,", "more cells than headings"),
        ("name,p_max_kw\na,nan", "not a number"),
        ("name,p_max_kw\na,50%", "percentage"),
    ],
)
def test_a_doubtful_number_is_a_fault(read, text, words):
    assert words in read(text)[0].faults[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no header"),
        ("name,mode\n", "no row"),
        ("name,pmax_kv\na,1", "did you mean 'p_max_kw'"),
        ("name,mode,Mode\na,q,pf", "twice"),
    ],
)
def test_a_file_without_a_usable_table(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_written_cells_stay_text_and_read_back(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "'d", "'=e", 'f "g", h;i']
    path = tmp_path / "t.csv"
    write_table(path, [{"name": n, "aggregator": n, "p_min_kw": -1.125} for n in names])
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert not [row for row in csv.DictReader(file) if row["name"][0] in "=+-@"]
    rows = read_table(path)
    assert [(r.name, r.aggregator, r.p_min_kw) for r in rows] == [(n, n, -1.125) for n in names]
    with pytest.raises(InputError, match="exists already"):
        write_table(path, [])
    assert read_table(path) == rows


def test_numbers_read_back_in_both_notations():
    rng = Random(0)
    for _ in range(300):
        value = round(rng.uniform(-1, 1) * 10 ** rng.randrange(8), 3)
        assert read_number(f"{value:,.3f}", ".") == value
        assert read_number(f"{value:,.3f}".translate({44: ".", 46: ","}), ",") == value


def test_fuzzed_tables_end_in_rows_or_a_clear_error(read):
    rng, outcomes = Random(1), set()
    pieces = [
        *",;\t\"'\n\r\0=#%.-e9 ",
        "sep=",
        "1e999",
        "name",
        "flex",
        "takes_part",
        "٣",
        "9" * 500,
    ]
    for _ in range(800):
        text = list(rng.choice([CLEAN, GERMAN]))
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.randrange(4)] = [rng.choice(pieces)]
        try:
            options = Options(resources=read("".join(text)))
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert Options.model_validate_json(options.model_dump_json()) == options
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("column", "cells", "value"),
    [
        ("energy_kwh", ["60 kWh", "60KWH", "60 kW·h", "60\u00a0kW-hr", "60 kilowatt hours"], 60),
        ("energy_kwh", ["0,0603 MWh", "60300 Wh", "6.03e4 wh", "60,3 (kWh)"], 60.3),
        ("p_min_kw", ["-7 kW", "\u22127000 W", "-0.0070 MW", "'-7kw"], -7),
        ("price_per_mwh", ["30 $/MWh", "$30/MWh", "$30", "30 EUR per MWh", "0,03 €/kWh"], 30),
    ],
)
def test_a_unit_is_converted_to_the_columns(read, column, cells, value):
    rows = read(f"name;{column}\n" + "".join(f"a;{cell}\n" for cell in cells))
    assert [(getattr(row, column), row.faults) for row in rows] == [(value, ())] * len(cells)


def test_a_cell_with_a_unit_settles_the_decimal_mark_too(read):
    assert read("name;p_max_kw\na;1.250 kW\nb;0,5 MW")[0].p_max_kw == 1250


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [
        ("energy_kwh", "60 kW", "'kW' is a unit of power, not of energy"),
        ("p_max_kw", "60 kWh", "'kWh' is a unit of energy, not of power"),
        ("p_max_kw", "60 kVA", "'kVA' is no known unit of power"),
        ("p_max_kw", "60 mW", "milli or mega"),
        ("p_max_kw", "1.250 MW", "ambiguous"),
        ("price_per_mwh", "3 $/MW", "no known unit of price"),
        ("price_per_mwh", "3 ct/kWh", "no known unit of price"),
        ("flex", "3 kW", "without a unit"),
    ],
)
def test_another_unit_is_a_fault(read, column, cell, words):
    assert words in read(f"name;{column}\na;{cell}")[0].faults[0]
