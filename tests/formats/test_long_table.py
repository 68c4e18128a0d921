"""Long tables with a header and labels, against pandas."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main

LABELS = {
    "site": ["Köln, Süd", "New York", "well #3"],
    "day": ["2024-01-31", "2024-02-01"],
    "dose": [-1, 0.5, 2, 10],
}
VALUES = np.einsum("i,j,k", [1, 2, 3], [1, 5], [0.25, 1, 2, 400])
SERIES = pd.Series(VALUES.ravel(), pd.MultiIndex.from_product(LABELS.values(), names=list(LABELS)))
TABLE = SERIES.rename("level").reset_index().sample(frac=1, random_state=0)
WIDE = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=["lead", "zinc", "tin"])
WIDE.insert(0, "site", [f"S{number}" for number in range(20)])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index": False},
        {"sep": ";", "decimal": ",", "encoding": "cp1252"},
        {"sep": "\t", "encoding": "utf-16", "lineterminator": "\r\n"},
        {"sep": " ", "index": False},
        {"quoting": 1, "encoding": "utf-8-sig"},
    ],
)
def test_the_labels_are_sorted_however_it_was_written(tmp_path, capsys, options):
    TABLE.to_csv(path := tmp_path / "x.csv", **options)
    assert_array_equal(ta.read_tensor(path), VALUES)
    assert main(["info", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["arrays"][0]["labels"]["site"] == LABELS["site"]


def test_a_series_with_no_name_and_a_title(tmp_path):
    (path := tmp_path / "x.csv").write_text("Trial 7\n\n" + SERIES.to_csv(), "utf-8")
    with pytest.warns(UserWarning, match="left out: line 1$"):
        assert_array_equal(ta.read_tensor(path), VALUES)


def test_what_is_not_listed_is_unknown(tmp_path, capsys):
    table = TABLE[1:].copy()
    table.iloc[0, -1] = np.nan
    table.to_csv(path := tmp_path / "x.csv", na_rep="NA")
    line = ["compress", str(path), "-o", str(tmp_path / "r"), "--rank", "1", "--tol", "1e-10"]
    assert main(line) == 3
    assert "no value at 2 of its 24 entries" in capsys.readouterr().err
    assert main([*line, "--missing"]) == 0
    assert_allclose(ta.load(tmp_path / "r").to_tensor(), VALUES, rtol=1e-4)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (pd.concat([TABLE, TABLE[:1]]), "lines 2 and 26 have the same labels"),
        (TABLE.assign(level=[1.0] * 23 + ["<0.1"]), "line 25 has '<0.1'"),
        (TABLE.assign(day=["", *TABLE.day[1:]]), "line 2 has no label in the column 'day'"),
        (TABLE.assign(level=np.arange(24) / 7, error=0.1), "each variable.*'level'"),
        (TABLE.assign(id=range(24))[["id", *TABLE]], "its own 'id'"),
        (TABLE.assign(remarks="fine"), "last column, 'remarks', holds no numbers: line 2"),
        (TABLE.assign(remarks=["", "redone", *[""] * 22]), "'remarks', holds no numbers: line 3"),
        (TABLE.assign(remarks=""), "last column, 'remarks', holds no numbers"),
        (WIDE, "each variable.*'lead', 'zinc'"),
        (WIDE[:4].assign(zinc=[1, None, 2, 3]), "each variable.*'lead', 'zinc'"),
        (WIDE.set_axis(["site", 2021, 2022, 2023], axis=1), "each of 2022, 2023"),
        (TABLE.rename(columns={"level": "value"}).assign(year=2024), "'value' seems to hold"),
    ],
)
def test_a_table_that_is_no_tensor_is_refused(tmp_path, table, words):
    table.to_csv(path := tmp_path / "x.csv", index=False)
    with pytest.raises(ValueError, match=words):
        ta.read_tensor(path)


def read_with(folder, labels):
    """Each label is on three lines, whose value is its position in the list."""
    rows = [f'"{label}",{other},{i}' for i, label in enumerate(labels) for other in "abc"]
    (folder / "x.csv").write_text("\n".join(["when,site,level", *rows[::-1]]), "utf-8")
    return ta.read_tensor(folder / "x.csv")[:, 0].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%B %d, %Y", "%d-%b-%Y %H:%M", "%m/%Y", "%Y-%m-%dT%H:%M"],
)
def test_dates_come_in_the_order_of_time(tmp_path, form):
    days = pd.to_datetime(["2023-12-25", "2024-01-15", "2024-02-03", "2024-09-01"])
    assert read_with(tmp_path, days.strftime(form)) == [0, 1, 2, 3]
    assert read_with(tmp_path, ["Jan", "Feb", "March", "Sept"]) == [0, 1, 2, 3]


def test_labels_that_are_in_doubt_are_named(tmp_path):
    with pytest.warns(UserWarning, match="'when'.*which part is the day"):
        read_with(tmp_path, ["02/01/2024", "01/02/2024"])
    with pytest.warns(UserWarning, match="misspelt.*'oslo'"):
        read_with(tmp_path, ["Oslo", "oslo", "Bergen"])
    with pytest.raises(ValueError, match="line 2 has n/a in the column 'when'"):
        read_with(tmp_path, [0.5, 1, "n/a"])
    with pytest.raises(ValueError, match="the same labels"):
        read_with(tmp_path, ["K\u00f6ln", "Ko\u0308ln"])
    SERIES.rename("level").to_csv(path := tmp_path / "y.csv")
    path.write_text(path.read_text("utf-8").replace("New York", "New Yrok", 1), "utf-8")
    with pytest.warns(UserWarning, match="misspelt.*'New Yrok'"):
        ta.read_tensor(path)


def test_a_second_column_of_values_that_repeat(tmp_path):
    TABLE.assign(ph=np.arange(24) % 3 + 6.5)[[*LABELS, "ph", "level"]].to_csv(tmp_path / "x.csv")
    with pytest.warns(UserWarning, match="'ph' is taken for labels"):
        ta.read_tensor(tmp_path / "x.csv")


def read(folder, text, **options):
    (folder / "x.csv").write_text(text, "utf-8")
    return ta.read_tensor(folder / "x.csv", **options)


@pytest.mark.parametrize("word", ["<0.1", "ND", "#DIV/0!"])
def test_a_first_entry_that_has_no_number_is_not_taken_for_the_header(tmp_path, word):
    with pytest.raises(ValueError, match=f"line 2 has '{word}'"):
        read(tmp_path, f"site,month,lead\nA,Jan,{word}\nA,Feb,{word}\nB,Jan,2\nB,Feb,3\n")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("label", ["% fat", "%fat", "# of visits", "#3"])
def test_a_label_may_begin_like_a_comment(tmp_path, label):
    text = f"what,who,value\n{label},a,1\n{label},b,\nmass,a,3\nmass,b,4\n"
    assert_array_equal(read(tmp_path, text), [[1, np.nan], [3, 4]])


def test_comments_are_named(tmp_path):
    text = "# by hand, in May, twice\nk,j,v\na,x,1\n# a,y,9\n% so, so, so\nb,x,3\n"
    with pytest.warns(UserWarning, match="lines 1, 4, 5$"):
        assert_array_equal(read(tmp_path, text), [[1], [3]])


def test_numbers_are_one_label_only_if_they_are_equal(tmp_path):
    assert read_with(tmp_path, [1234567890123456781, 1234567890123456782]) == [0, 1]
    with pytest.warns(UserWarning, match="'1.1' and '1.10' are the same number"):
        assert read(tmp_path, "version,os,n\n1.1,a,1\n1.10,b,2\n").shape == (1, 2)


def test_whole_numbers_are_labels_on_request(tmp_path, capsys):
    index = pd.MultiIndex.from_product([[2019, 2020], [0, 40, 80], [1, 2]], names=[*"yas"])
    (table := pd.Series(range(12), index, name="n")).to_csv(path := tmp_path / "x.csv")
    with pytest.warns(UserWarning, match=r"labels=True.*\(2, 3, 2\)"):
        assert ta.read_tensor(path).shape == (2021, 81, 3)
    assert_array_equal(ta.read_tensor(path, labels=True).ravel(), table)
    assert main(["info", str(path), "--labels"]) == 0
    assert "y: 2019, 2020" in capsys.readouterr().out
    assert_array_equal(read(tmp_path, table.to_csv(header=False), labels=True).ravel(), table)
    np.save(tmp_path / "x.npy", VALUES)
    with pytest.raises(ValueError, match="a table in a text file"):
        ta.read_tensor(tmp_path / "x.npy", labels=True)


def test_a_name_beside_its_code_is_pointed_out(tmp_path):
    table = TABLE.assign(code=TABLE.site.str[:2])[["site", "code", "day", "dose", "level"]]
    with pytest.warns(UserWarning, match="'code' follows from 'site'.*66.7%"):
        read(tmp_path, table.to_csv(index=False))


ODD_LINES = ["Trial 7", "by A, B, C", "# note", "% a, b, c", "Total,,9999", ",,", "", "z,Jan,ND"]


@given(
    labels=st.lists(st.sampled_from(["A", "% fat", "# 1", "#2", "NA", "7", "é"]), unique=True),
    words=st.dictionaries(
        st.integers(0, 8), st.sampled_from(["<0.1", "ND", "#DIV/0!"]), max_size=3
    ),
    odd=st.lists(st.tuples(st.integers(0, 9), st.sampled_from(ODD_LINES)), max_size=3),
)
def test_every_line_is_used_refused_or_named(tmp_path_factory, labels, words, odd):
    pairs = [(label, month) for label in [*labels, "Z"] for month in ("Jan", "Feb")]
    lines = [f"{a},{b},{words.get(at, 1000 + at)}" for at, (a, b) in enumerate(pairs)]
    lines.insert(0, header := "site,month,lead")
    for at, line in odd:
        lines.insert(at, line)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            tensor, refusal = read(tmp_path_factory.getbasetemp(), "\n".join(lines)), None
        except ValueError as error:
            refusal = str(error)
    if refusal:
        assert odd or words
        assert re.search(r"lines? \d", refusal)
        return
    lists = re.findall(r"lines? ((?:\d+(?:, )?)+)", " ".join(str(w.message) for w in caught))
    named = {int(number) for number in re.findall(r"\d+", " ".join(lists))}
    unused = []
    for number, line in enumerate(lines, 1):
        value = line.rpartition(",")[2]
        is_used = value.isdecimal() and int(value) in tensor
        unused += [line] * (not (is_used or number in named or not line.strip(",")))
    assert len(unused) <= 1  # the header
    assert unused in ([], [header]) or named


def test_a_header_that_ends_in_a_number_is_pointed_out(tmp_path):
    (path := tmp_path / "x.csv").write_text("site,month,2024\nA,Jan,1\nA,Feb,2\nB,Jan,3\nB,Feb,4\n")
    with pytest.warns(UserWarning, match="line 1 .* is read as an entry"):
        ta.read_tensor(path, labels=True)
