"""Files as people save them give the clean file's result, or an error that names the cause."""

import re

import numpy as np
import pytest

from hgpmpc.codegen.logs import read_log, read_table, split_label, unify_labels, write_csv
from hgpmpc.codegen.logs.limits import MAX_FILE_BYTES
from hgpmpc.runtime.errors import InputError

VALUES = np.round(np.random.default_rng(2).normal(size=(12, 3)) * [1, 2000, 1], 3)
MODES = ["wet grass"] * 6 + ["névé"] * 6
HEAD = "t,x,v,u,mode\n"
BODY = "".join(f"{k / 20},{x},{v},{u},{MODES[k]}\n" for k, (x, v, u) in enumerate(VALUES))
CLEAN = HEAD + BODY


def each_line(change, text=CLEAN):
    return "".join(change(k, line) + "\n" for k, line in enumerate(text.splitlines()))


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("é", "e\u0301", 3),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": each_line(lambda _, s: '"' + s.replace(",", '","').replace(".", ",") + '"'),
    "thousands": re.sub(r"(\d)(\d{3}),", r"\1.\2,", CLEAN.replace(",", ";").replace(".", ",")),
    "tabs, and spaces in cells": each_line(
        lambda k, s: s + (",lap 1 of 3" if k else ",a lap of the track")
    ).replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned with spaces": "# " + CLEAN.replace("wet grass", '"wet grass"').replace(",", "   "),
    "numpy's header": "# " + CLEAN,
    "case and spaces": " T , X,V ,U,Mode\n" + BODY.replace("wet grass", " Wet  Grass ", 2),
    "units in the header": "Time (s),x [m],v [m/s],u [-],mode\n" + BODY,
    "row of units": HEAD + "s,m,m/s,N,-\n" + BODY,
    "title": "Run 7, second try\n\nDate,2024-03-05\nRate,20\n" + CLEAN,
    "padded title": "Run 7,,,,\nRate,20,,,\n,,,,\n" + CLEAN,
    "group names": ",state,,input,\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "index column": each_line(lambda k, s: f"{k - 1 if k else ''},{s}"),
    "row names of R": each_line(lambda k, s: f"{k},{s}" if k else s),
    "blank rows": CLEAN.replace("\n0.2,", "\n\n  \n,,,,\n0.2,") + ",,,,\n\n",
    "trailing separator": HEAD + BODY.replace("\n", ",\n"),
    "comments and a footer": CLEAN.replace("\n0.2,", "\n# paused, 3 s\n0.2,") + "End of log\n",
    "header again": CLEAN.replace("\n0.2,", "\n" + HEAD + "0.2,"),
    "extra columns": each_line(lambda k, s: s + (',"a, b\nc",1.2.3' if k else ",note,status")),
    "typographic minus": CLEAN.replace("-", "−"),
    "zeros after a power cut": CLEAN + "\0" * 300,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form, save, cart):
    path = save(FORMS[form])
    log, table = read_log(path, cart()), read_table(path)
    assert np.array_equal(np.hstack([log.x, log.u]), VALUES)
    assert np.array_equal(log.t, np.arange(12) / 20)
    assert log.modes.tolist() == table.text("mode").tolist() == MODES
    assert np.array_equal(table.column("v", complete=True), VALUES[:, 1])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEAD, "no rows of numbers"),
        (BODY, "no header"),
        (CLEAN.replace(".", ","), "decimal commas"),
        (CLEAN.replace("v,", "velocity,vx,", 1), "no column 'v' for 'v'; nearest: 'vx'"),
        (CLEAN.replace("x,", "x [mm],", 1), r"no column 'x'.*nearest: 'x \[mm\]'"),
        (CLEAN.replace("mode", "x"), "columns 2 and 5 are each called 'x'"),
        (CLEAN.replace("t,", "tick,", 1), "no time column.*'tick'"),
        (CLEAN.replace("u,mode", "mode,u"), "line 2, column 'u': 'wet grass' is not a number"),
        (CLEAN.replace("névé", '"névé', 1), "line 8: a quotation mark is not closed"),
        (CLEAN.replace("névé", "снег").encode("cp1251"), "line 8, column 'mode'.*not UTF-8"),
        ("t\tx\tv\tu\n0\t1,234\t0\t0\n1\t2\t0\t0\n", "line 2, column 'x'.*decimals or thousands"),
        (b"PK\x03\x04" + bytes(50), "spreadsheet"),
        (bytes(range(256)), "binary"),
        ('{"t": 0, "x": 1}\n', "JSON"),
        ("t," * 20_000 + "\n" + "1," * 20_000 + "\n", "limit of 10,000 columns"),
        ("t" * 2_000_000, "limit of 1 MiB"),
    ],
    ids=lambda value: str(value[:20]),
)
def test_a_refusal_names_the_file_and_the_cause(content, cause, read):
    with pytest.raises(InputError, match=f"run.csv.*{cause}"):
        read(content)


def test_what_is_ambiguous_can_be_stated(read):
    assert read(CLEAN.replace("névé", "снег").encode("cp1251"), encoding="cp1251").modes[-1] == "снег"
    text = "t\tx\tv\tu\n0\t1,234\t0\t0\n50\t2\t0\t0\n"
    assert read(text, decimal=",").x[0, 0] == 1.234
    assert read(text, decimal=".").x[0, 0] == 1234


def test_a_file_past_the_limit_is_refused_unread(tmp_path, cart):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 2 GiB"):
        read_log(tmp_path / "huge.csv", cart())


@pytest.mark.parametrize("names", [("0", "1"), ("NA", "None"), ("nan", "007"), ("冰", "Glätte"), ("A", "b")])
def test_labels_stay_labels(names, read, plain):
    modes = np.repeat(names, 30)
    assert read({**plain, "mode": modes}).modes.tolist() == modes.tolist()


def test_spellings_of_a_label_are_merged():
    assert set(unify_labels(["Ice", "ICE ", "ice", "1.0", "1", "NA"]).values()) == {"ice", "1", "NA"}
    assert unify_labels(["Ice"] * 9 + ["ice"])["ice"] == "Ice"


def test_names_that_differ_only_in_case_stay_apart(read, plain):
    problem = {"states": ["v", "V"], "inputs": ["T"], "weights": {"v": 1, "V": 1, "T": 1}, "bounds": {}}
    log = read({"T": plain["u"], "time": plain["t"], "V": plain["x"], "v": plain["v"]}, problem)
    assert np.array_equal(np.hstack([log.x, log.u]).T, [plain["v"], plain["x"], plain["u"]])
    with pytest.raises(InputError, match="no column 'v'"):
        read({"t": plain["t"], "T": plain["u"], "V": plain["x"]}, problem)


def test_a_table_names_the_line_of_a_missing_number(save):
    table = read_table(save("title\n\nx,z\n1,2\n\n3,\n"))
    assert np.array_equal(table.column("z"), [2, np.nan], equal_nan=True)
    with pytest.raises(InputError, match="line 6, column 'z'"):
        table.column("z", complete=True)
    with pytest.raises(InputError, match="line 3: 3 cells under 2 names"):
        read_table(save("x,z\n1,2\n3,4,5\n6,7\n")).column("x")


def test_written_tables_read_back_exactly(tmp_path):
    numbers = np.random.default_rng(0).normal(size=4) * [1e-300, 1, 1e300, 1e6]
    labels = ['a "b", c', "NA", "雪", "x;y"]
    write_csv(tmp_path / "out.csv", {"mode": labels, "p_a, b": numbers})
    table = read_table(tmp_path / "out.csv")
    assert np.array_equal(table.column("p_a, b"), numbers)
    assert table.text("mode").tolist() == labels


def test_labels_and_files_in_one_argument(save, cart):
    odd = save(CLEAN, "speed=3+a,b.csv")
    assert split_label(str(odd)) == (None, str(odd))
    assert split_label(f" wet ice ={odd}") == ("wet ice", str(odd))
    assert split_label("ice=missing.csv") == ("ice", "missing.csv")
    assert len(read_log(str(odd), cart()).t) == 12
    with pytest.raises(InputError, match="MODE=FILE"):
        split_label("=run.csv")
    with pytest.raises(InputError, match="^missing.csv: cannot be read"):
        read_log(f"{odd}+missing.csv", cart())
