"""Long tables with a header and labels, against pandas."""

import json

import numpy as np
import pandas as pd
import pytest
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
        (TABLE.assign(level=np.arange(24) / 7, error=0.1), "its own 'level'"),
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
