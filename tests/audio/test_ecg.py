import csv
import datetime
import sys

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from kerasep import Error
from kerasep.audio.ecg import is_ecg, read_ecg, write_ecg

pyedflib = pytest.importorskip("pyedflib")
wfdb = pytest.importorskip("wfdb")

SIGNALS = np.random.default_rng(0).uniform(-90, 90, (1000, 2))
START = datetime.datetime(2011, 2, 3, 4, 5, 6)


def write_edf(path, rates=(500, 500)):
    headers = [pyedflib.highlevel.make_signal_header(f"Abdomen_{n}", "uV", rate) for n, rate in enumerate(rates, 1)]
    leads = [np.ascontiguousarray(SIGNALS[: 2 * rate, n % 2]) for n, rate in enumerate(rates)]
    patient = pyedflib.highlevel.make_header(patientname="Private", startdate=START)
    pyedflib.highlevel.write_edf(str(path), leads, headers, patient)
    return path


def table(tmp_path, text, encoding="utf-8"):
    (tmp_path / "in.csv").write_text(text, encoding=encoding)
    return tmp_path / "in.csv"


@given(exponent=st.integers(-5, 4))
def test_edf_round_trip_at_any_level(tmp_path_factory, exponent):
    folder = tmp_path_factory.mktemp("edf")
    recording = read_ecg(write_edf(folder / "in.edf").rename(folder / "no extension"))
    np.testing.assert_allclose(recording.signals, SIGNALS, atol=0.01)
    path = write_ecg(folder / "out", "fetal", SIGNALS * 10.0**exponent, like=recording)
    signals, headers, header = pyedflib.highlevel.read_edf(str(path))
    np.testing.assert_allclose(signals.T / 10.0**exponent, SIGNALS, atol=0.01)
    assert [(one["label"], one["dimension"], one["sample_frequency"]) for one in headers] == [
        ("Abdomen_1", "uV", 500),
        ("Abdomen_2", "uV", 500),
    ]
    assert header["startdate"] == START
    assert b"Private" not in path.read_bytes()


def test_slow_channels_of_an_edf_are_left_out(tmp_path):
    recording = read_ecg(write_edf(tmp_path / "in.edf", rates=(500, 4, 4)))
    assert (recording.leads, recording.sample_rate) == (("Abdomen_1",), 500)


def test_real_edf_keeps_its_length(recordings, tmp_path):
    recording = read_ecg(recordings / "ecg" / "adfecgdb" / "r01.edf")
    again = read_ecg(write_ecg(tmp_path, "maternal", recording.signals, like=recording))
    assert (again.signals.shape, again.sample_rate, again.leads[0]) == ((300_000, 5), 1000, "Direct_1")
    np.testing.assert_allclose(again.signals, recording.signals, atol=0.1)


def test_wfdb_round_trip_with_a_gap_and_repeated_names(tmp_path):
    signals = SIGNALS.copy()
    signals[10, 0] = np.nan
    wfdb.wrsamp("in", 250, ["mV", "uV"], ["A", "B"], signals, fmt=["16", "16"], write_dir=str(tmp_path))
    header = tmp_path / "in.hea"
    header.write_text(header.read_text().replace(" A\n", " ECG\n").replace(" B\n", " ECG\n"))
    recording = read_ecg(header)
    assert recording.signals[10, 0] == pytest.approx((SIGNALS[9, 0] + SIGNALS[11, 0]) / 2, abs=0.01)
    path = write_ecg(tmp_path / "out", "fetal", SIGNALS * [1, 0], like=recording)
    written, fields = wfdb.rdsamp(str(path.with_suffix("")))
    np.testing.assert_allclose(written, SIGNALS * [1, 0], atol=0.01)
    assert (fields["fs"], fields["units"]) == (250, ["mV", "uV"])
    assert sorted(file.name for file in path.parent.iterdir()) == ["fetal.dat", "fetal.hea"]


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("time,a,b", lambda n: f"{n / 250},{n},-1.5", "utf-8-sig"),
        ("Time (ms)\ta\tb", lambda n: f"{4 * n}\t{n}\t-1.5", "utf-16"),
        ("t;a;b", lambda n: f"{n / 250};{n};-1.5".replace(".", ","), "utf-8"),
        ("'Elapsed time','a','b'\n'hh:mm:ss.mmm','uV','uV'", lambda n: f"'0:{n / 250:06.3f}',{n},-1.5", "utf-8"),
        (",a,b", lambda n: f"{n},{n},-1.5", "utf-8"),
        ("# no header", lambda n: f"  {n}   -1.5e0", "utf-8"),
    ],
)
def test_csv_dialects_round_trip(tmp_path, header, row, encoding):
    path = table(tmp_path, "\r\n".join([header, *map(row, range(20))]), encoding)
    timed = "t" in header.lower()
    recording = read_ecg(path, None if timed else 250)
    assert recording.sample_rate == 250
    np.testing.assert_array_equal(recording.signals, np.c_[np.arange(20), np.full(20, -1.5)])
    again = read_ecg(write_ecg(tmp_path / "out", "fetal", recording.signals / 2, like=recording), 250)
    np.testing.assert_array_equal(again.signals, recording.signals / 2)
    assert again.leads == recording.leads


def test_a_heading_is_not_written_as_a_formula(tmp_path):
    recording = read_ecg(table(tmp_path, "=1+x\n" + "1\n" * 9), 250)
    with write_ecg(tmp_path, "fetal", np.ones(9), like=recording).open() as file:
        assert next(csv.reader(file)) == ["'=1+x"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\n" + "1\n" * 30, "does not say its sample rate"),
        ("a,b\n" + "1,2\n" * 30 + "1,oops\n", "line 32: 'oops' is not a number"),
        ("a,b\n" + "1,2\n" * 30 + "1\n", "line 32: has 1 cells"),
        ("time,a\n" + "".join(f"{n / 250 + (n > 9)},1\n" for n in range(30)), "even steps"),
        ("time,a\n" + "".join(f"{4 * n},1\n" for n in range(30)), "name the column time_ms"),
    ],
)
def test_bad_tables_are_named(tmp_path, text, message):
    with pytest.raises(Error, match=message):
        read_ecg(table(tmp_path, text))


def test_cut_off_files_are_named(tmp_path, capfd):
    edf = write_edf(tmp_path / "in.edf")
    edf.write_bytes(edf.read_bytes()[:-500])
    with pytest.raises(Error, match=r"in\.edf: is cut off after 1 of its 2"):
        read_ecg(edf)
    (tmp_path / "in.hea").write_text("in 1 250 100\nin.dat 16 200/mV\n")
    with pytest.raises(Error, match=r"in\.hea: needs in\.dat"):
        read_ecg(tmp_path / "in.hea")
    (tmp_path / "in.dat").write_bytes(bytes(20))
    with pytest.raises(Error, match=r"in\.hea: is damaged"):
        read_ecg(tmp_path / "in.hea")
    assert not capfd.readouterr().out


def test_other_files_are_not_ecg(tmp_path):
    soundfile.write(tmp_path / "talk.wav", SIGNALS / 100, 8000)
    soundfile.write(tmp_path / "silence.wav", np.zeros(8000), 8000)
    (tmp_path / "notes.csv").write_text("name,path\n" + "one,two.wav\n" * 9)
    (tmp_path / "empty.edf").touch()
    assert not any(map(is_ecg, [*tmp_path.iterdir(), tmp_path, tmp_path / "absent"]))


def test_the_input_is_never_overwritten(tmp_path):
    recording = read_ecg(write_edf(tmp_path / "fetal.edf"))
    with pytest.raises(Error, match="is the input"):
        write_ecg(tmp_path, "fetal", recording.signals, like=recording)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write_edf(tmp_path / "in.edf")
    monkeypatch.setitem(sys.modules, "pyedflib", None)
    with pytest.raises(Error, match=r"kerasep\[ecg\]"):
        read_ecg(path)


@pytest.mark.parametrize("kind", ["wfdb", "csv"])
def test_no_ecg_is_invented_where_an_electrode_was_off(tmp_path, kind):
    signals, off = SIGNALS.copy(), np.zeros(SIGNALS.shape, bool)
    off[300:400, 0] = off[:50, 1] = True
    signals[off] = signals[600:602] = np.nan
    wfdb.wrsamp("in", 250, ["mV", "mV"], ["A", "B"], signals, fmt=["16", "16"], write_dir=str(tmp_path))
    np.savetxt(tmp_path / "in.csv", signals, delimiter=",")
    recording = read_ecg(tmp_path / ("in.hea" if kind == "wfdb" else "in.csv"), 250)
    path = write_ecg(tmp_path / "out", "fetal", recording.signals, like=recording)
    written = wfdb.rdsamp(str(path.with_suffix("")))[0] if kind == "wfdb" else np.loadtxt(path, delimiter=",")
    np.testing.assert_array_equal(np.isnan(written), off)
    np.testing.assert_allclose(written[700:], SIGNALS[700:], atol=0.01)
