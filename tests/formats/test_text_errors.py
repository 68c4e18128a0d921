"""Words in a text file that begin like a number or like a comment, and are neither."""

import pytest

import tuckeralt as ta


def read(folder, name, text):
    (folder / name).write_text(text, "utf-8")
    return ta.read_tensor(folder / name)


@pytest.mark.parametrize("word", ["-1.#IND", "1.#INF", "1.#QNAN0", "12.5%", "12,5 %", "#N/A"])
@pytest.mark.parametrize("separator", [" ", "\t", ";"])
def test_a_value_that_is_no_number_is_refused(tmp_path, word, separator):
    rows = [["1", "1", "1", "2"], ["1", "2", "2", word], ["2", "2", "3", "4"]]
    with pytest.raises(ValueError, match="line 2"):
        read(tmp_path, "x.txt", "\n".join(map(separator.join, rows)))


@pytest.mark.parametrize("error", ["#N/D", "#ЗНАЧ!", "#DIV/0!", "#¿NOMBRE?", "#NV", "#BEZUG!"])
@pytest.mark.parametrize("separator", [" ", "\t", ";", ","])
def test_a_row_that_begins_with_a_spreadsheets_error_is_no_comment(tmp_path, error, separator):
    rows = [["1", "1", "1", "2"], [error, "2", "2", "3"], ["2", "2", "3", "4"]]
    with pytest.raises(ValueError, match="line 2"):
        read(tmp_path, "x.csv", "\n".join(map(separator.join, rows)))


@pytest.mark.parametrize("error", ["#ЗНАЧ!", "#Н/Д"])
def test_nor_is_it_in_a_code_page_of_windows(tmp_path, error):
    (tmp_path / "x.csv").write_text(f"1;1;1;2,5\n{error};2;2;3,5\n3;3;3;1,5\n", "cp1251")
    with pytest.raises(ValueError, match="line 2"):
        ta.read_tensor(tmp_path / "x.csv")


def test_comments_are_still_comments(tmp_path):
    text = "# 3 modes\n#note!\n% by hand\n1 1 1 2 # first\n2 2 3 4 % last\n"
    assert read(tmp_path, "x.tns", text).values.tolist() == [2, 4]


@pytest.mark.parametrize("name", ["x.tns", "x.tsv"])
@pytest.mark.parametrize("space", ["\xa0", "\u202f"])
def test_a_no_break_space_groups_digits(tmp_path, name, space):
    tensor = read(tmp_path, name, f"1\t1\t1\t1{space}200,5\n2\t2\t3\t4{space}000,25\n")
    assert (tensor.shape, tensor.values.tolist()) == ((2, 2, 3), [1200.5, 4000.25])


@pytest.mark.parametrize("separator", [",", " "])
def test_one_long_line_is_not_called_damaged(tmp_path, separator):
    with pytest.raises(ValueError, match=r"70,?000") as caught:
        read(tmp_path, "x.csv", separator.join(["1.25"] * 70_000))
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")
