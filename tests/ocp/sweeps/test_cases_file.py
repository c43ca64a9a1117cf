import numpy as np
import pytest

from ocp import InputError
from ocp.sweeps.cases import gather
from ocp.sweeps.cases_file import read_cases
from ocp.sweeps.table import folder_names

HEADER = "name,k_i,k_f,k_min,k_max,duration\n"
CLEAN = HEADER + "lent é,1,1.4,-0.5,2000,1.125\nfast,1.4,1,0,2,\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "cases.csv").write_bytes(text.encode(encoding))
        return tmp_path / "cases.csv"

    return save


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (SEMICOLONS, "cp1252"),
        ("sep=;\n" + SEMICOLONS.replace("2000", "2.000"), "utf-8"),
        (CLEAN.replace("2000", '"2,000"').replace("-", "−"), "utf-8"),
        ('Scan of k_f, 5" lens,,\n\n' + CLEAN.replace("\n", "\n,,,,,\n\n"), "utf-8"),
        (CLEAN.replace(HEADER, "Name, K_I, K_f, K min, Kmax, DURATION\n# a remark\n"), "utf-8"),
        (CLEAN.replace("fast", HEADER + "fast").removesuffix(",\n"), "utf-8"),
        (
            "note,duration,k_max,k_min,k_f,k_i,name\n"
            '"two\nlines",1.125,2e3,-.5,1.4,1,lent é\n, ,2,0,1,1.4,fast\n',
            "utf-8",
        ),
    ],
)
def test_files_as_spreadsheets_save_them(saved, text, encoding, caplog):
    table = read_cases(saved(text, encoding))
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")
    assert (table.names, table.rejected) == (["lent é", "fast"], {})
    np.testing.assert_equal(table.numbers, [[1, 1.4, -0.5, 2000, 1.125], [1.4, 1, 0, 2, np.nan]])
    assert table.least_time.tolist() == [False, True]


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("bad,1,abc,0,2,3", "Line 4: k_f is 'abc'"),
        ("bad,1,,0,2,3", "k_f is empty"),
        ("bad,1,1.4", "k_min is empty"),
        ("bad,1,1,4,0,2,3", "7 cells under a header of 6"),
        ("bad,1,1.4,0,2,nan", "duration must be positive"),
        ("bad,1,1.4,0,2,0", "duration must be positive"),
        ("bad,3,1.4,0,2,", "k_i (3.0) must lie between"),
    ],
)
def test_a_bad_row_is_rejected_alone(saved, row, complaint):
    cases = gather(saved(f"{CLEAN}{row}\nlast,1,1.4,0,2,3\n"))
    assert list(cases.rejected) == [2] and complaint in cases.rejected[2]
    assert sorted(np.concatenate([group.rows for group in cases.groups])) == [0, 1, 3]


def test_a_number_that_could_be_read_two_ways_is_rejected(saved):
    table = read_cases(saved(HEADER.replace(",", ";") + "a;1;1,200;0;2000;3\n"))
    assert "may mean 1200 or 1.2" in table.rejected[0]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no header"),
        (HEADER, "no cases"),
        (CLEAN.replace("duration", "duraton"), "no column duration"),
        (CLEAN.replace("name", "k_f"), "two columns called k_f"),
        (CLEAN.replace("lent", '"lent'), "line 2: a quote is not closed"),
    ],
)
def test_a_fault_of_the_whole_file(saved, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read_cases(saved(text))


def test_folders_are_inside_distinct_and_not_formulas(tmp_path):
    names = ["../up", "/root", "..", ".", "a\\b", "a/b", "a_b", "A_B", "=1+1", "NUL", "x\0y"]
    names += ["results.csv", "é" * 300, "fig2_s1.55", "fig2_s1.55", "k = 2 (slow)"]
    folders = folder_names(names)
    for folder in folders:
        (tmp_path / folder).mkdir()
        assert (tmp_path / folder).resolve().parent == tmp_path.resolve()
        assert folder[0] not in "=+-@."
    assert len({folder.lower() for folder in folders} | {"results.csv"}) == len(names) + 1
    assert [folders[i] for i in (6, 13, 15)] == ["a_b", "fig2_s1.55", "k = 2 (slow)"]
