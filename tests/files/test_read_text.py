"""Delimited text, long and wide, in the forms that people save it."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

import lrr_jax as lrr

NAN = np.nan
LONG = "user,item,rating\nJosé,0104257,4.5\nNA,034545104X,1250.25\nZoë,0104257,NA\nJosé,=1+1,0\n"
TRIPLES = [
    ("José", "0104257", 4.5),
    ("NA", "034545104X", 1250.25),
    ("Zoë", "0104257", None),
    ("José", "=1+1", 0.0),
]
WIDE = (
    "name,day,height,pay\nJosé,2024-01-13,1.75,1250.25\nNA,2024-02-01,NA,7\nZoë,2024-03-05,4.5,0\n"
)


def each_cell(change):
    def apply(text):
        return "".join(",".join(map(change, line.split(","))) + "\n" for line in text.splitlines())

    return apply


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": str,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "decomposed accents": lambda text: text.replace("é", "e\u0301", 1),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz of utf-16": lambda text: lzma.compress(text.encode("utf-16")),
    "tabs": lambda text: text.replace(",", "\t"),
    "colons": lambda text: text.replace(",", "::"),
    "bars": lambda text: text.replace(",", "|"),
    "aligned": lambda text: "  " + text.replace(",", "  \t ").replace("\n", " \n "),
    "no header": lambda text: text.partition("\n")[2],
    "blank header": lambda text: ",,\n" + text.partition("\n")[2],
    "title": lambda text: "Spring survey\n\n" + text,
    "padded title": lambda text: "Spring survey,,\n,,\n" + text,
    "title as wide as the table": lambda text: "Survey, by person, 2024\n" + text,
    "comments": lambda text: "# exported\n# by, a, script, today, at, noon\n" + text,
    "excel hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "empty rows": lambda text: text.replace("\n", "\n\n") + ",,\n  \n",
    "trailing columns": lambda text: text.replace("\n", ",,\n"),
    "quotes": each_cell(lambda cell: f'"{cell}"'),
    "spaces": each_cell(lambda cell: f" {cell}\xa0"),
    "spaces and quotes": each_cell(lambda cell: f' "{cell}" '),
    "decimal commas": european,
    "quoted decimal commas": each_cell(lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands commas": lambda text: text.replace("1250.25", '"1,250.25"'),
    "thousands points": lambda text: european(text).replace("1250", "1.250"),
    "thousands spaces": lambda text: european(text).replace("1250", "1\u202f250"),
    "exponents": lambda text: text.replace("1250.25", "+1.25025E+03"),
}
FORMS |= {
    f"missing as {word!r}": lambda text, word=word: text.replace(",NA", f",{word}")
    for word in ("", "?", "nan", "NAN", "n/a", "Null")
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def triples(path, **options):
    entries = lrr.read_entries(path, **options)
    values = [None if np.isnan(value) else value for value in entries.values]
    labels = entries.row_labels[entries.rows], entries.col_labels[entries.cols]
    return list(zip(*labels, values, strict=True))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_long_file_gives_the_same_entries(save, form):
    assert triples(save(FORMS[form](LONG))) == TRIPLES


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_wide_file_gives_the_same_table(save, form):
    frame = lrr.read_table(save(FORMS[form](WIDE)))
    np.testing.assert_array_equal(frame, [[1.75, 1250.25], [NAN, 7], [4.5, 0]])
    days = ["2024-01-13", "2024-02-01", "2024-03-05"]
    assert list(frame.index) == list(zip(["José", "NA", "Zoë"], days, strict=True))
    assert "header" in form or list(frame.columns) == ["height", "pay"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("José Müller", "cp1252"),
        ("Владимир Петрович Соколов из Москвы", "cp1251"),
        ("やまだ たろう", "cp932"),
        ("我们的中国人在这个大学里他说了一个有用的方法可以为国家和人民多做事", "gb18030"),
        ("김철수", "cp949"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_given(save, name, encoding):
    path = save(f"{name},a,1\nbob,b,2\n".encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}, line 1 .*`encoding`"):
        assert triples(path)[0] == (name, "a", 1)
    assert triples(path, encoding=encoding)[0] == (name, "a", 1)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("a,x,1", ("a", "x", 1)),
        ("a,x,NA\nb,y,2\nc,y,3", ("a", "x", None)),
        ("#a,x,1\nb,y,2", ("#a", "x", 1)),
        ("a,Action|Comedy,1\nb,Drama|War,2", ("a", "Action|Comedy", 1)),
        ("Lee, A, Jr;x;1,5\nDoe, B, Sr;y;2,5", ("Lee, A, Jr", "x", 1.5)),
        ('"a\nb","say ""x""",1\nc,y,2', ("a\nb", 'say "x"', 1)),
        ("a b\tx y\t1\nc d\tz\t2", ("a b", "x y", 1)),
        ('"a::b"::7" x::1\nc::z::2', ("a::b", '7" x', 1)),
        ('"a, ""b""", "x", 1\nc, z, 2', ('a, "b"', "x", 1)),
        ("1 2 3,5\n2 3 4,5", ("1", "2", 3.5)),
        ("a,p,Yes\nb,p,no", ("a", "p", 1)),
        ("rating,item,user\n5,x,a\n4,z,b", ("a", "x", 5)),
        ("userId,time,movieId,rating\n1,999,2,5\n2,998,3,4", ("1", "2", 5)),
        (",a,b,c\n0,7,8,5\n1,7,9,4", ("7", "8", 5)),
        ("My film ratings\nuser item rating\n1 2 3\n2 3 4", ("1", "2", 3)),
    ],
)
def test_the_first_entry_is_found(save, text, first):
    assert triples(save(text))[0] == first


def test_columns_are_chosen_by_name_or_position(save):
    path = save("when,Score,what,who\n9,-200,x,a\n8,2,z,b\n")
    expected = [("a", "x", None), ("b", "z", 2)]
    assert triples(path, columns=["who", "what", "score"], missing=-200) == expected
    assert triples(path, columns=[-1, 2, 1], missing=["-200.0"]) == expected


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        ("a;x;2\nb;z;1,234", "line 2, column 3: '1,234' may have", {"decimal": ","}),
        ("a;x;2\nb;z;1.234", "line 2, column 3: '1.234' may have", {"decimal": "."}),
        ("u,i,r\n\na,x,1\nb,z,-\nc,z,2", "line 4, column 'r': '-' is not a n", {"missing": "-"}),
        ('"a\nb",x,1\nc,z,2\nd,z,?!', "line 4, column 3", {"missing": "?!"}),
        ("a,x,1\nb,z,inf", "line 2, column 3: 'inf' is not finite", {"missing": np.inf}),
        ("a,x,1\nb,z,2,5\nc,z,3\nd,z,3", "line 2 has 4 cells", {"columns": [0, 1, 2]}),
        ("a,,7,1\nb,,8,2", "line 1, column 2: the label is empty", {"columns": [0, 2, 3]}),
        ("a~x~1\nb~z~2", "line 1 has 1 column", {"separator": "~"}),
        ("1,S,5,x,1\n1,S,6,z,2", "never change", {"columns": [2, 3, 4]}),
        ("é,x,1\né,z,2\n".encode() + b"\xe9,z,3", "line 3: byte 0xe9", {"encoding": "cp1252"}),
    ],
)
def test_a_refusal_names_the_line_and_the_option_that_settles_it(save, text, message, option):
    path = save(text)
    with pytest.raises(ValueError, match=f"data.txt: .*{message}.*`{next(iter(option))}`"):
        lrr.read_entries(path)
    assert len(triples(path, **option)) >= 2


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "the file is empty"),
        ("user,item,rating\n", {}, "no rows of data"),
        ('a,x,1\nb,"z,2\nc,z,3\n', {}, "line 2: a cell opens a quote"),
        ('a,x,1\nb,z,2\nc,z,"3', {}, "line 3: a cell opens a quote"),
        ("a;x;1.5\nb;z;2,5\nc;z;0.5", {}, "line 2.*not a number with a decimal point"),
        (gzip.compress(LONG.encode(), mtime=0)[:-12], {}, "cut short"),
        (bytes(range(256)), {}, "not text"),
        ('[{"user": 1}]', {}, "JSON"),
        (b"\x28\xb5\x2f\xfd" + bytes(20), {}, "zstd"),
        (bytes(257) + b"ustar\0", {}, "tar archive"),
        (LONG, {"columns": ["user", "film", 2]}, "no column 'film'.*user, item, rating"),
        (LONG, {"columns": [0, 1]}, "takes 3 columns"),
        (LONG, {"columns": [0, "user", 2]}, "same column twice"),
        (LONG, {"header": 9}, "line 9 is empty or past the end"),
        (LONG, {"encoding": "klingon"}, "no text encoding"),
        (LONG, {"decimal": ";"}, "`decimal` is"),
    ],
)
def test_what_cannot_be_read_is_refused(save, content, options, message):
    with pytest.raises(ValueError, match=message):
        lrr.read_entries(save(content), **options)


@pytest.mark.parametrize(
    ("text", "names", "first"),
    [
        ("1,,3\n4,5,6", [0, 1, 2], [1, NAN, 3]),
        ("\t2\t\n4\t5\t6", [0, 1, 2], [NAN, 2, NAN]),
        ("?,y,n\ny,?,n\nn,n,y", [0, 1, 2], [NAN, 1, 0]),
        ("id,a,b\n1,2,3\n2,,4", ["a", "b"], [2, 3]),
        ("a,items,time\n1,2,3\n,5,6", ["a", "items", "time"], [1, 2, 3]),
        ("name,a,shop_id\n,1,7.0\n,2,", ["a"], [1]),
        ("zip,a\n01234,1\n12345,", ["a"], [1]),
        ("sex,a\nF,1\nM,2\nF,\nF,3", ["a"], [1]),
        ("land,2020,2021\nfr,1,\nde,,2", ["2020", "2021"], [1, NAN]),
        (",0,1\n0,5,\n1,6,7", ["0", "1"], [5, NAN]),
        ('"a" "b"\n"r1" 1 NA\n"r2" 3 4', ["a", "b"], [1, NAN]),
        ("kind,a,b\nBooks,1,2\nToys,3,\nFood,4,5", ["a", "b"], [1, 2]),
        ("a,a,b\n1,2,3\n4,,6", ["a", "a.1", "b"], [1, 2, 3]),
    ],
)
def test_values_are_told_from_labels_and_headers(save, text, names, first):
    frame = lrr.read_table(save(text))
    assert list(frame.columns) == names
    np.testing.assert_array_equal(frame.iloc[0], first)


def test_options_override_what_a_table_seems_to_hold(save):
    path = save("7,8,9\n1,2,3\n4,,6\n")
    frame = lrr.read_table(path, header=True, labels=["7"], columns=[1])
    assert list(frame.index) == ["1", "4"]
    np.testing.assert_array_equal(frame["8"], [2, NAN])
    assert lrr.read_table(path, header=2).shape == (1, 3)


@pytest.mark.parametrize(
    ("text", "message", "shape"),
    [
        ("1,2,3\n,,\n4,5,6", "1 empty row inside the table, from line 2", (2, 3)),
        ("a,b,c\n1,2\n4,5,6\n7,8,9", "line 2 has 2 cells", (3, 3)),
        ("k,a,b\np,1,2\nq,2,\nTotal,3,2", "line 4 holds totals", (2, 2)),
        ("1,2,3\n# note\n4,5,6\n7,8,9", "1 comment, from line 2", (3, 3)),
        ("a,b\n10%,1\n20%,\n30%,3", "'10%' is not a plain number", (3, 1)),
        ("who,1,2,3,4,5,6\na,5,1,,2,2,3", "line 1 was read as data", (2, 6)),
    ],
)
def test_nothing_is_left_out_in_silence(save, text, message, shape):
    with pytest.warns(UserWarning, match=message):
        assert lrr.read_table(save(text)).shape == shape


def test_a_wide_table_read_as_entries_is_pointed_out(save):
    with pytest.warns(UserWarning, match="only 3 of 9 columns.*read_table"):
        lrr.read_entries(save("5,1,2,2,3,4,1,1,2\n4,2,2,1,5,4,3,1,2\n"))


@pytest.mark.parametrize("seed", range(25))
def test_what_pandas_writes_is_read_back_exactly(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(3, 30, 2)) * 10.0 ** rng.integers(-8, 9)
    values[1:, 1:][rng.random(values[1:, 1:].shape) < 0.3] = NAN
    frame = pd.DataFrame(values).add_prefix("c").add_prefix("row, ", axis=0)
    frame.to_csv(
        tmp_path / "t",
        sep=rng.choice(list(",;\t")),
        decimal=str(rng.choice(list(".,"))),
        na_rep=rng.choice(["", "NA", "?"]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    pd.testing.assert_frame_equal(lrr.read_table(tmp_path / "t"), frame, check_exact=True)


def test_many_different_values_are_exact_and_checked(save):
    values = np.random.default_rng(0).normal(size=30_000).tolist()
    text = "".join(f"{n % 70} {n % 13} {value!r}\n" for n, value in enumerate(values))
    np.testing.assert_array_equal(lrr.read_entries(save(text + "1 1 ?")).values, [*values, NAN])
    with pytest.raises(ValueError, match="line 30001, column 3: 'oops'"):
        lrr.read_entries(save(text + "1 1 oops"))


@pytest.mark.parametrize(
    ("name", "options", "shape", "count"),
    [
        ("movietweetings.dat", {}, (16_554, 10_506), 100_000),
        ("filmtrust.txt", {}, (1_508, 2_071), 35_497),
        ("senate106.csv", {"columns": [3, 2, 4], "missing": 9}, (103, 672), 65_560),
        ("lund_a.mtx", {}, (147, 147), 2 * 1_298 - 147),
        ("west0067.mtx", {}, (67, 67), 294),
    ],
)
def test_real_long_files(data_dir, name, options, shape, count):
    entries = lrr.read_entries(data_dir / name, **options)
    assert (entries.shape, np.isfinite(entries.values).sum()) == (shape, count)


@pytest.mark.parametrize(
    ("name", "missing", "shape", "count"),
    [
        ("jester5k.csv", (), (5_000, 100), 363_209),
        ("house-votes-84.csv", (), (435, 16), 6_568),
        ("air-quality.csv", -200, (9_357, 13), 104_940),
    ],
)
def test_real_tables(data_dir, name, missing, shape, count):
    frame = lrr.read_table(data_dir / name, missing=missing)
    assert (frame.shape, frame.count().sum()) == (shape, count)


@pytest.mark.parametrize(
    "units",
    [
        ",,stars",
        ",,-",
        "-,-,(1-5)",
        "id,id,mg/L",
        "name,title,°C",
        "[id],[id],[t]",
        "ID,ID,out of 5",
        ",,furlongs",
    ],
)
@pytest.mark.parametrize("rows", ["1,7,4.5\n2,7,3\n2,8,1", "a,x,4.5\nb,x,3\nb,z,1"])
@pytest.mark.parametrize("header", ["user,item,rating", "who,what,how"])
def test_units_under_the_header_of_a_long_file_are_passed_over(save, header, units, rows):
    expected = triples(save(f"{header}\n{rows}"))
    with pytest.warns(UserWarning, match="line 2 holds units"):
        assert triples(save(f"{header}\n{units}\n{rows}")) == expected


@pytest.mark.parametrize("options", [{}, {"header": 1}])
@pytest.mark.parametrize("units", [",kg,m/s", "name,°C,%", "Units,t,N", ",-,-", "-,(USD),", ",kg"])
def test_units_under_the_header_of_a_table_are_passed_over(save, units, options):
    with pytest.warns(UserWarning, match="line 2 holds units"):
        frame = lrr.read_table(save(f"site,a,b\n{units}\np,1,2\nq,3,\nr,5,6\n"), **options)
    assert (list(frame.index), list(frame)) == (["p", "q", "r"], ["a", "b"])
    np.testing.assert_array_equal(frame, [[1, 2], [3, NAN], [5, 6]])


@pytest.mark.parametrize("first", ["ann,z,oops", "ann,z,-", "a,z,kg", ",,5 kg", ",,#REF!"])
def test_a_faulty_first_entry_is_not_taken_for_units(save, first):
    with pytest.raises(ValueError, match="line 2, column 'rating'"):
        lrr.read_entries(save(f"user,item,rating\n{first}\na,x,1\nb,x,2\nb,w,3\n"))


@pytest.mark.parametrize(
    "last",
    [
        "Total,,6",
        ",TOTAL:,6",
        "Total,6",
        "Sum,all,6",
        ",,6",
        "Total,2 films,6",
        "Total,,6\nMean,,2",
    ],
)
def test_totals_under_a_long_file_are_passed_over(save, last):
    with pytest.warns(UserWarning, match="line [56] holds totals"):
        entries = triples(save(f"user,item,rating\na,x,1\nb,x,2\nb,z,3\n{last}\n"))
    assert entries == [("a", "x", 1), ("b", "x", 2), ("b", "z", 3)]


def test_a_total_among_numbered_rows_is_no_label(save):
    with pytest.warns(UserWarning, match="line 3 holds totals"):
        assert len(triples(save("1,x,1\n2,x,2\nTotal,films,1.5"))) == 2


def test_a_label_may_be_total_or_a_unit(save):
    assert list(lrr.read_table(save("sex,a\nM,?\nF,?\nF,?")).index) == ["M", "F", "F"]
    assert triples(save("a,x,1\nb,x,2\nTotal,x,5"))[-1] == ("Total", "x", 5)
    assert len(lrr.read_table(save("k,a,b\nTotal,1,2\nq,2,\nTotal,3,2"))) == 3
    with pytest.raises(ValueError, match="line 3, column 1: the label is empty"):
        lrr.read_entries(save("a,x,1\nb,x,2\n,,5"))


@pytest.mark.parametrize(
    "text",
    [
        "rating,title,user\n5,7,1",
        "user,value,weight\n1,7,5",
        "score,uid,iid\n5,1,7",
        "col,row,value\n7,1,5",
        "id,user,item,r\n9,1,7,5",
        "item,user,rating\n1,7,5",
        ",item,rating,time\n1,7,5,9",
    ],
)
def test_names_tell_the_order_of_the_columns(save, text):
    assert triples(save(text)) == [("1", "7", 5)]


def test_a_cell_may_be_long_or_hold_any_character(save):
    label = "a" * 140_000 + "\nb"
    assert triples(save(f'u,i,v\n"{label}" ,x,1\nq,w,2\n'))[0] == (label, "x", 1)
    assert triples(save('"a\nb" x 1\nc z 2'))[0] == ("a\nb", "x", 1)
    assert triples(save('a\x1fb::"x::\ny"::1\nc::z::2'))[0] == ("a\x1fb", "x::\ny", 1)


def test_the_limit_on_a_line_is_exact_and_named(save, monkeypatch):
    monkeypatch.setattr("lrr_jax.files.formats.delimited.MAX_LINE", 100)
    assert len(triples(save(f"b,x,1\r\n{'a' * 96},x,1\r\nb,z,1"))) == 3
    with pytest.raises(ValueError, match="line 2 is over the limit of 100 bytes"):
        lrr.read_entries(save(f"b,x,1\r\n{'a' * 97},x,1\r\nb,z,1"))
    with pytest.raises(ValueError, match="a quoted cell is over the limit"):
        lrr.read_entries(save('b,x,1\n"' + "a\n" * 500 + '",x,1\nb,z,1'))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_every_stream_of_a_packed_file_is_read_or_refused(save, monkeypatch, pack):
    monkeypatch.setattr("lrr_jax.files.compression._SMALL", 0)  # so that it is measured first
    first, second = pack(b"a,x,1\n" * 5000), pack(b"b,x,2\n")
    assert lrr.read_entries(save(first + bytes(4) + second)).values.sum() == 5002
    with pytest.raises(ValueError, match="damaged"):
        lrr.read_entries(save(first + b"?" + second[1:]))


def test_one_error_lists_every_bad_word_with_its_first_place(save):
    lines = ["a,b", *["1,2"] * 20, "tbd,2", "1,--x", "tbd,inf", "1,see note"]
    with pytest.raises(ValueError, match="line 22, column 'a': 'tbd' is not a number") as error:
        lrr.read_table(save("\n".join(lines)))
    assert "'--x' (line 23, column 'b'), 'see note' (line 25, column 'b')" in str(error.value)
    assert "line 24, column 'b': 'inf' is not finite" in str(error.value)
    assert str(error.value).count("tbd") == 1


def test_a_header_is_found_under_a_legend(save):
    legend = [f"{flag},what {flag} stands for" for flag in "PQRSTU"]
    days = [f"2020-05-{day:02},{day}.5,-{day},0" for day in range(1, 30)]
    lines = ["Station,Ely", "Height,low", "", "Legend", *legend, "", "Date,Max,Min,Rain", *days]
    frame = lrr.read_table(save("\n".join(lines)))
    assert (list(frame.columns), len(frame)) == (["Max", "Min", "Rain"], 29)
