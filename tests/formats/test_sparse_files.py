"""Files that list a sparse tensor, written by the libraries and programs that users have."""

import gzip
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.io
import scipy.sparse
import sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import tuckeralt as ta
from tuckeralt._cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COORDS, VALUES = np.array([[0, 1, 1, 2, 2], [0, 2, 2, 1, 3], [0, 0, 3, 1, 1]]), [1.5, -2, 3, 4, 5]
X = np.zeros((4, 6, 5))  # the last slices are empty, so only a header can give this shape
X[tuple(COORDS)] = VALUES
TIGHT = X[:3, :4, :4]
LINES = "1 1 1 1.5\n2 3 1 -2\n2 3 4 3\n3 2 2 4\n3 4 2 5\n"
FROM_ZERO = "0 0 0 1.5\n1 2 0 -2\n1 2 3 3\n2 1 1 4\n2 3 1 5\n"
COMMAS, SEMICOLONS = LINES.replace(" ", ","), LINES.replace(" ", ";").replace(".", ",")


def check(path, expected):
    tensor = ta.read_tensor(path)
    assert isinstance(tensor, ta.SparseTensor)
    assert_array_equal(tensor.to_tensor(), expected, strict=True)


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("kind", ["coo", "csr", "csc", "bsr", "dia"])
def test_scipys_npz(tmp_path, kind):
    matrix = scipy.sparse.coo_array(X.reshape(4, 30).astype("f4"))
    matrix = matrix.tobsr((2, 3)) if kind == "bsr" else matrix.asformat(kind)
    scipy.sparse.save_npz(tmp_path / "data.npz", matrix)
    check(tmp_path / "data.npz", matrix.toarray())


def test_npz_of_order_three_from_either_library(tmp_path):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(1j * X))
    sparse.save_npz(tmp_path / "b.npz", sparse.COO.from_numpy(1j * X))
    np.savez(tmp_path / "c.npz", coords=COORDS, values=1j * X[X != 0], shape=X.shape, days=[1, 2])
    for name in "abc":
        check(tmp_path / f"{name}.npz", 1j * X)
    arguments = ["compress", str(tmp_path / "b.npz"), "-o", str(tmp_path / "r"), "--rank", "2"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the output has")  # so tiny a tensor cannot shrink
        assert main(arguments) == 0
    assert ta.load(tmp_path / "r").shape == X.shape


@pytest.mark.parametrize("axes", [(0,), (2,), (0, 2)])
def test_pydatas_compressed_format(tmp_path, axes):
    others = [axis for axis in range(3) if axis not in axes]
    rows = np.prod(np.take(X.shape, axes))
    matrix = scipy.sparse.csr_array(X.transpose(*axes, *others).reshape(rows, -1))
    tensor = sparse.GCXS((matrix.data, matrix.indices, matrix.indptr), X.shape, axes)
    sparse.save_npz(tmp_path / "x.npz", tensor)
    check(tmp_path / "x.npz", X)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"coords": COORDS + 1, "shape": TIGHT.shape}, "count from 1"),
        ({"coords": COORDS.T}, "transposed"),
        ({"shape": None}, "no array named 'shape'"),
        ({"values": None, "ratings": VALUES}, "no array named 'values'.*ratings"),
        ({"coords": None, "indices": COORDS}, "no array named 'coords'"),
        ({"coords": COORDS * 1.0}, "must hold integers"),
        ({"shape": (2, 6, 5)}, "index 2 is outside mode 0"),
        ({"values": VALUES[:4]}, "one value for each"),
        ({"values": [np.nan] * 5}, "NaN"),
        ({"fill_value": np.nan}, "filled with nan.*complete"),
    ],
)
def test_a_near_miss_gets_its_cause(tmp_path, change, words):
    arrays = {"coords": COORDS, "values": VALUES, "shape": X.shape} | change
    np.savez(path := tmp_path / "x.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ValueError, match=words):
        ta.read_tensor(path)
    assert ta.read_tensor(path, "indices" if "indices" in change else "coords").size == COORDS.size


def test_a_damaged_csr_matrix_is_refused(tmp_path):
    arrays = {"data": [1.0], "indices": [0], "indptr": [0, 9, 1], "shape": [2, 2], "format": "csr"}
    np.savez(tmp_path / "x.npz", **arrays)
    with pytest.raises(ValueError, match="indptr"):
        ta.read_tensor(tmp_path / "x.npz")


def test_coordinates_in_other_containers_are_not_the_tensor(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.update(coords=COORDS, values=VALUES, shape=X.shape)
    check(tmp_path / "x.h5", X)
    scipy.io.savemat(tmp_path / "x.mat", {"t": {"subs": COORDS.T + 1.0, "vals": VALUES}})
    with pytest.raises(ValueError, match=r"cannot use the arrays in .* seems to be sparse"):
        ta.read_tensor(tmp_path / "x.mat")
    np.savez(tmp_path / "x.npz", data=X, coords=np.ones((4, 2)), heights=np.ones(4))
    assert_array_equal(ta.read_tensor(tmp_path / "x.npz"), X)


@pytest.mark.parametrize(
    "header",
    [
        "%%MatrixMarket tensor coordinate real general\n% a note\n4 6 5 5\n",
        "4 6 5\n",
        "3\n4 6 5\n",
        "# extended FROSTT\n3 5\n4 6 5\n",
        "sptensor\n3\n4 6 5\n5\n",
    ],
)
@pytest.mark.parametrize("lines", [LINES, FROM_ZERO])
def test_a_certain_header_gives_the_shape(write, header, lines):
    check(write("x.tns", header + lines), X)


def test_a_line_that_may_be_a_header_is_never_read_in_silence(write):
    with pytest.warns(UserWarning, match="line 1 .* is read as a header.* 5.0"):
        check(write("x.tns", f"4 6 5 5\n{LINES}"), X)
    assert ta.read_tensor(write("x.tns", f"4 6 5 5.0\n{LINES}")).nnz == 6
    assert ta.read_tensor(write("x.tns", f"2 6 5 5\n{LINES}")).nnz == 6  # too small for a shape
    assert ta.read_tensor(write("x.tns", f"4 6 5 7\n{LINES}")).nnz == 6
    with pytest.warns(UserWarning, match="promises 9 entries where 2 follow"):
        assert ta.read_tensor(write("x.tns", "4 4 4 9\n1 1 1 0.5\n2 2 2 1.5\n")).nnz == 3


@pytest.mark.parametrize(
    ("kind", "matrix"),
    [
        ({}, X[1]),
        ({"field": "pattern"}, 1.0 * (X[1] != 0)),
        ({"symmetry": "symmetric"}, TIGHT[2] + TIGHT[2].T),
        ({"symmetry": "skew-symmetric"}, TIGHT[1] - TIGHT[1].T),
        ({"symmetry": "hermitian"}, 1j * TIGHT[1] - 1j * TIGHT[1].T + np.eye(4)),
    ],
)
def test_matrix_market(tmp_path, kind, matrix):
    scipy.io.mmwrite(tmp_path / "x.mtx", scipy.sparse.coo_array(matrix), **kind)
    check(tmp_path / "x.mtx", matrix)


def test_dense_matrix_market(tmp_path):
    scipy.io.mmwrite(tmp_path / "x.mtx", X[1])
    assert_array_equal(ta.read_tensor(tmp_path / "x.mtx"), X[1])


def test_what_pyttb_exports(tmp_path):
    path, dense = str(tmp_path / "export"), np.arange(24.0).reshape(2, 3, 4)
    for base in 0, 1:
        pyttb.export_data(pyttb.tensor(X).to_sptensor(), path, index_base=base)
        check(path, X)
    for value, expected in (pyttb.tensor(dense), dense), (dense[1], dense[1]):
        pyttb.export_data(value, path)
        assert_array_equal(ta.read_tensor(path), expected)
    pyttb.export_data(pyttb.ktensor([np.ones((2, 1), order="F")] * 3), path)
    with pytest.raises(ValueError, match="CP model"):
        ta.read_tensor(path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x.tns", FROM_ZERO),
        ("x.tns", f"i j k value\n{LINES}"),
        ("x.csv", COMMAS),
        ("x.csv", FROM_ZERO.replace(" ", ", ")),
        ("x.CSV", f"i,j,k,value\r\n{COMMAS}".encode("utf-8-sig")),
        (
            "x.csv",
            f"sep=;\nMesures été;2024;;\n;;;\ni;j;k;valeur\n{SEMICOLONS};;;\n".encode("cp1252"),
        ),
        ("x.csv", SEMICOLONS.replace(",", ".")),
        ("x.csv", COMMAS.replace("1.5", '"1,5"').replace("\n", ",,\n")),
        ("x.csv", ",,,,\n," + COMMAS.replace("\n", "\n,")),
        ("x.txt", ("user id\titem\tday\tn\n" + LINES.replace(" ", "\t")).encode("utf-16")),
        ("x.tsv", LINES.replace(" ", "\t").replace(".", ",").encode("utf-16-le")),
        ("x.csv.gz", gzip.compress(f"# i,j,k,value\n{COMMAS}".encode())),
    ],
    ids=lambda value: value if str(value).startswith("x.") else "",
)
def test_text_as_people_save_it(write, name, content):
    check(write(name, content), TIGHT)


def test_a_column_that_counts_the_rows_is_pointed_out(write):
    rows = "".join(f"{row},{row % 3 + 1},2,0.5\n" for row in range(1, 30))
    with pytest.warns(UserWarning, match="counts the rows"):
        assert ta.read_tensor(write("x.csv", f"id,i,j,x\n{rows}")).shape == (29, 3, 2)
    assert ta.read_tensor(write("x.csv", f",i,j,x\n{rows}")).shape == (3, 2)


def test_what_pandas_writes(tmp_path):
    frame, path = pd.DataFrame(dict(enumerate([*COORDS, VALUES]))), tmp_path / "x.csv"
    frame.to_csv(path, index=False)
    with pytest.warns(UserWarning, match="pandas"):
        check(path, TIGHT)
    for each in frame, frame.set_axis([*"ijk", "value"], axis=1):
        each.to_csv(path)
        check(path, TIGHT)
    pd.read_csv(path).to_csv(path, index=False, sep=";", decimal=",")
    check(path, TIGHT)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("0.5,0.25,1\n0.1,0.2,2\n", "line 1 has the index 0.5"),
        ("1,2,3,4,5,6,7,8,9,10\n" * 3, "dense table"),
        ("1,2\n3,4\n", "line 1 has 2 fields"),
        ("1,2,3\nann,up,5\nbob,up,4\n", "line 2 has 'ann'.*labels"),
        ("1,x,1,5\n1,2,1,5\n", "line 1 has 'x'"),
        ("i,j,value\n", "lines of numbers"),
        ("i,j,value\n1,1,2,5\n1,2,3,5\n", "line 2 has 4 fields, but line 1 names 3"),
        ("user,film,rating,time\n1,1,4,9000\n", "'rating' seems to hold the values"),
        ("1,1,1,1\n1,,1,1\n", "line 2 has an empty field"),
        ("1,1,1,1\n1,2,1,\n", "line 2 has no value"),
        ("9,9,9,\n1,1,1,2.5\n2,3,4,5.0\n", "line 1 has no value"),
        ("9;9;\n1;1;2\n", "line 1 has no value"),
        (",9,9,9\n1,1,1,2.5\n", "line 1 has no first index"),
        ("i,j,v\n1,1,\n2,2,0.5\n", "line 2 has no value"),
        ("i,j,v\n1,1,0.5\n2,2,\n", "line 3 has no value"),
        ("i,j,v\n1,1,0.5\n2\n", "line 3 has 1 field;"),
        ("NA,NA,3\n1,2,5\n", "line 1 has 'NA'"),
        ("1,1,oops\n1,2,5\n", "line 1 has 'oops'"),
        ("i,j,v\nann,up,3\n1,2,5\n", "line 2 has 'ann'"),
        ("1,1,1,1\n#N/A,2,1,1\n", "line 2 has '#N/A'"),
        ("1,1,1,12%\n", "'12%', which is not a number"),
        ("1;1;1;7\n1;2;1;1.234\n", "line 2 has '1.234', which may mean 1.234 or 1234"),
        ('1,1,1,"1,234"\n', "may mean 1234 or 1.234"),
        ("1;1;1;0,5\n1;2;1;0.5\n", "line 2 has '0.5', but other numbers have a decimal comma"),
        (f"sptensor\n3\n4 6 5\n6\n{LINES}", "promises 6 entries, but it lists 5.*truncated"),
        (f"%%MatrixMarket tensor coordinate real general\n4 6 5 4\n{LINES}", "promises 4 entries"),
        (f"3 5\n3 4 3\n{LINES}", r"line 5 has the index 4.*line 2 is read as the shape \(3, 4, 3"),
        ("tensor\n2\n2 2\n1\n2\n3\n", "promises 4 values"),
    ],
)
def test_any_other_text_is_refused_with_the_cause(write, content, words):
    with pytest.raises(ValueError, match=rf"x\.csv: .*{words}"):
        ta.read_tensor(write("x.csv", content))


@pytest.mark.parametrize(
    "head",
    ["i,j,k,0", "i,j,k,2024", "0,1,2,amount", ",,,0", "2024,,,", "Sales,,,\n2024,,,\ni,j,k,v"],
)
def test_names_and_titles_may_be_numbers(write, head):
    check(write("x.csv", f"{head}\n{COMMAS}"), TIGHT)


def test_a_header_that_may_be_that_of_a_wide_table_gives_a_warning(write):
    with pytest.warns(UserWarning, match="names of the columns"):
        check(write("x.csv", f"i,2023,2024,v\n{COMMAS}"), TIGHT)


@pytest.mark.parametrize("head", ["4,6,5", "3,,,\n4,6,5,", "3,5,,\n4,6,5,", "4,6,5,\n5,,,"])
def test_a_shape_is_told_from_an_entry_with_no_value(write, head):
    check(write("x.csv", f"{head}\n{COMMAS}"), X)


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_the_layout_of_write_table_in_r(write, separator):
    lines = [f'"{n}" {line}' for n, line in enumerate(LINES.splitlines(), 1)]
    text = "\n".join(['"i" "j" "k" "net_sum"', *lines]).replace(" ", separator)
    check(write("x.txt", text.replace("_", " ")), TIGHT)


def test_the_series_of_pandas(tmp_path):
    pd.DataFrame(X[1]).stack().to_csv(tmp_path / "a.csv")
    check(tmp_path / "a.csv", X[1])
    frame = pd.DataFrame({"i": [1, 1, 2], "j": [1, 1, 2]})
    frame.groupby(["i", "j"]).size().to_csv(tmp_path / "b.csv")
    check(tmp_path / "b.csv", np.diag([2.0, 1.0]))


@given(
    cents=st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=6),
    locale=st.sampled_from([",.,", ",.", ";,.", ";,", ";,\xa0", ";.'", ";.", "\t,.", "\t.,"]),
    header=st.booleans(),
    base=st.sampled_from([0, 1]),
)
def test_numbers_in_any_locale_keep_their_values(tmp_path_factory, cents, locale, header, base):
    delimiter, marks = locale[0], {ord("."): locale[1], ord(","): locale[2:]}
    words = [f"{each / 100:,.2f}".translate(marks) for each in cents]
    rows = [
        [str(i + base), str(base), f'"{word}"' if delimiter in word else word]
        for i, word in enumerate(words)
    ]
    path = tmp_path_factory.getbasetemp() / "locale.csv"
    path.write_text("\n".join(map(delimiter.join, [["i", "j", "x"]] * header + rows)), "utf-8")
    check(path, np.array(cents)[:, None] / 100)
