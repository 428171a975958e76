import pytest

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.text import read_text

TEXT = "! Zürich – 20 °C\nSolve\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_reads_what_editors_save(tmp_path, encoding, line_end):
    path = tmp_path / "saved.txt"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(("data", "text"), [(b"", ""), (b"Solve\r\n\x1a", "Solve\n")])
def test_reads_empty_and_dos_files(tmp_path, data, text):
    (tmp_path / "old.txt").write_bytes(data)
    assert read_text(tmp_path / "old.txt") == text


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "study file .* does not exist"), (".", "is a folder"), ("book.xlsx", "not text")],
)
def test_names_the_cause_of_a_failure(tmp_path, name, cause):
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04\x14\x00\x06\x00\x08\x00!\xb2\x55\x30\x23")
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name, "study file")
