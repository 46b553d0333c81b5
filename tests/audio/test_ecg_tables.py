import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kerasep import Error
from kerasep.audio.ecg import is_ecg, read_ecg, write_ecg

SIGNALS = np.round(np.sin(np.arange(40)[:, None] * [0.3, 0.2] + 0.1) * [1500, 20], 2)


def text(head="time,a,b\n", row="{t},{a},{b}\n", tail=""):
    return head + "".join(row.format(t=n / 250, n=n, a=a, b=b) for n, (a, b) in enumerate(SIGNALS.tolist())) + tail


def european(table):
    return table.translate(str.maketrans(",.", ".,"))


def read(table, rate=None):
    Path("in.csv").write_text(table, encoding="utf-8")
    return read_ecg("in.csv", rate)


def with_cell(line, column, cell):
    rows = [row.split(",") for row in text().splitlines()]
    rows[line - 1][column] = cell
    return "\n".join(map(",".join, rows))


FORMS = {
    "title": text("Abdominal leads, ward 3\n\ntime,a,b\n"),
    "details": text("Patient,1042,\nRate,250,Hz\nExported,2024-01-02,\n,,\ntime,a,b\n"),
    "groups": text(",Abdomen,\ntime,a,b\n"),
    "units": text("Ward 3\ntime,a,b\n(s),mV,µV\n"),
    "dashes": text("time,a,b\n-,-,-\n"),
    "comment": text("# made by savetxt\n# time,a,b\n"),
    "fence": text("```csv\ntime,a,b\n", tail="```\n"),
    "sep": text("sep=;\ntime;a;b\n", "{t};{a};{b}\n"),
    "bars": text("time|a|b\n", "{t}|{a}|{b}\n"),
    "time last": text("a,b,Time [s]\n", "{a},{b},{t}\n"),
    "counter and time": text("sample,a,time,b\n", "{n},{a},{t},{b}\n"),
    "dates": text("timestamp,a,b\n", "2024-05-06 10:00:{t:06.3f},{a},{b}\n"),
    "remarks": text("time,a,b,remarks\n", '{t},{a},{b},"moved; 3 kicks, then still\n'),
    "remarks first": text("note,time,a,b\n", "at rest,{t},{a},{b}\n"),
    "remarks with commas": text("time,a,b,remarks\n", "{t},{a},{b},moved, then still\n"),
    "remarks of two lines": text("time,a,b,remarks\n", '{t},{a},{b},"moved,\nthen still"\n'),
    "spaces": text("# time a b\n", " {t}  {a} {b}\n"),
    "european under titles": "Ward 3, bed 2\nMay 4, 10:00\n\n" + european(text("time;a;b\n", "{t};{a};{b}\n")),
    "rare remarks": text("time,a,b,remarks\n").replace("\n0.02,", ",kick\n0.02,"),
    "empty rows": text("time,a,b,\n,,,\n", "{t},{a},{b},\n,,,\n", ",,,\nEnd of export\n"),
    "joined": text().replace("\n0.08,", "\ntime,a,b\n0.08,"),
    "minus": text().replace("-", "\u2212"),
    "wide digits": text().replace("1", "１"),
    "thousands": text(row='{t},"{a:,}",{b}\n'),
    "european": european(text("time;a;b\n", "{t};{a:,};{b}\n")),
    "european spaces": european(text("time\ta\tb\n", "{t}\t{a:,}\t{b}\n")).replace(".", "\xa0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_table_gives_the_clean_result(form):
    recording = read(FORMS[form])
    assert is_ecg("in.csv")
    again = read_ecg(write_ecg("out", "fetal", recording.signals, like=recording))
    for one in (recording, again):
        assert (one.sample_rate, one.leads) == (250, ("a", "b"))
        np.testing.assert_allclose(one.signals, SIGNALS, rtol=1e-6)


def test_the_output_keeps_the_order_of_columns_and_nothing_about_the_patient():
    recording = read(text("Jane Doe\n\na,note,time,b\n", "{a},Jane moved,{t},{b}\n"))
    with write_ecg("out", "fetal", recording.signals, like=recording).open() as file:
        names, *rows = csv.reader(file)
    assert names == ["a", "time", "b"]
    np.testing.assert_allclose(np.float64(rows), np.insert(SIGNALS, 1, np.arange(40) / 250, axis=1))


@given(st.integers(2, 41), st.integers(0, 2), st.sampled_from(["#DIV/0!", "#N/A", "#WERT!", "#####", "", "NaN"]))
def test_a_missing_cell_never_drops_its_row(line, column, cell):
    recording = read(with_cell(line, column, cell))
    np.testing.assert_allclose(np.delete(recording.signals, line - 2, 0), np.delete(SIGNALS, line - 2, 0), rtol=1e-6)
    times = np.loadtxt(write_ecg("out", "fetal", recording.signals, like=recording), delimiter=",", skiprows=1)[:, 0]
    np.testing.assert_allclose(times, np.arange(40) / 250, atol=1e-9)


def test_an_error_in_the_first_column_is_no_comment(caplog):
    recording = read("a\n1\n2\n#DIV/0!\n4\n# a comment\n5\n", 250)
    assert recording.signals[:, 0].tolist() == [1, 2, 3, 4, 5]
    assert "line 4: #DIV/0! is a spreadsheet's error" in caplog.text


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "it is empty"),
        ("time,a,b\n", "no rows of numbers under its header"),
        (with_cell(2, 1, "about 5"), "line 2: 'about 5' is not a number"),
        (with_cell(4, 0, "late"), "line 4: 'late' is not a number"),
        (with_cell(20, 0, "7"), "line 2[01]: its times do not rise"),
        (text(tail="Total,5,6\n"), "line 42: 'Total' is not a number"),
        (text(row="{t},{a} mV,{b}\n"), "line 2: '149.75 mV' is not a number"),
        (text().replace(".", ","), "line 2: has 6 cells, where line 1 has 3. If commas also mark decimals"),
        (text(row="-{t},{a},{b}\n"), "its times fall"),
        ("a\tb\n" + "2,048\t12\n" * 9, "line 2: the comma in '2,048' may mark decimals or thousands"),
        (text("time;a;b\n", "{t};{a};{b}\n").replace("149.75", "149,75"), "line 2: '149,75'.*decimal mark"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_refusal_names_the_real_cause(table, cause):
    with pytest.raises(Error, match=cause):
        read(table, 250)


def test_a_workbook_is_named():
    Path("in.xlsx").write_bytes(b"PK\x03\x04")
    with pytest.raises(Error, match="workbook"):
        read_ecg("in.xlsx")


@given(st.lists(st.text('01.,;-"# \tae:', max_size=9), max_size=4))
@example([])
@example(["# a", "", ",,"])
def test_any_lines_around_a_table_leave_its_numbers_right_or_give_a_clear_error(lines):
    extra = "".join(f"{line}\n" for line in lines)
    harmless = all(line.startswith("# ") or not line.strip(" ,") for line in lines)
    for table in (text(extra + "time,a,b\n"), text(tail=extra)):
        try:
            recording = read(table)
        except Error as error:
            assert str(error).startswith("in.csv") and not harmless
        else:
            np.testing.assert_allclose(recording.signals[:40], SIGNALS, rtol=1e-6)
