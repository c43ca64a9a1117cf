import pytest

from ocp import InputError
from ocp.runtime import text

SAMPLE = "time µs;k\n0,5;1\n1,5;2\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_every_encoding_and_newline_reads_the_same(encoding, newline):
    assert text.decode(SAMPLE.replace("\n", newline).encode(encoding), "file") == SAMPLE


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04rest", "workbook"),
        (bytes(range(256)), "binary"),
        (SAMPLE.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_what_is_not_text_is_named(data, cause):
    with pytest.raises(InputError, match=cause):
        text.decode(data, "file")


def test_a_file_past_its_limit_or_missing_is_refused(tmp_path):
    (tmp_path / "big").write_text("x" * 11)
    with pytest.raises(InputError, match="limit"):
        text.read_text(tmp_path / "big", 10)
    with pytest.raises(InputError, match="Cannot read"):
        text.read_text(tmp_path / "absent", 10)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("1.5", {".": 1.5}),
        ("1,5E-3", {",": 0.0015}),
        ("1,200", {".": 1200, ",": 1.2}),
        ("0,125", {",": 0.125}),
        ("1.492,75", {",": 1492.75}),
        ("1\u202f492,75", {",": 1492.75}),
        ("−10", {".": -10, ",": -10}),
        ("1_000", {}),
        ("10³", {}),
        ("1,2,3", {}),
    ],
)
def test_readings_of_a_number(written, expected):
    assert text.readings(written) == expected


@pytest.mark.parametrize("formula", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1"])
def test_text_never_becomes_a_formula(formula):
    assert text.spreadsheet_text(formula).startswith("'")
