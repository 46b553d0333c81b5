import shutil

import numpy as np
import pytest

from kerasep import Error, data

wfdb = pytest.importorskip("wfdb")


def write_case(root, subject, case, components, leads=2, samples=50):
    folder = root / f"sub{subject:02}" / "snr06dB"
    folder.mkdir(parents=True, exist_ok=True)
    for component in components:
        name = "_".join(filter(None, [f"sub{subject:02}_snr06dB_l1", case, component]))
        lines = [f"{name} {leads} 250 {samples}", *(f"{name}.dat 16 3000({lead})/nu" for lead in range(leads))]
        (folder / f"{name}.hea").write_text("\n".join(lines) + "\n")
        write_samples(folder / f"{name}.dat", samples, leads)
    return folder


def write_samples(path, samples, leads):
    random = np.random.default_rng(list(path.name.encode()))
    random.integers(-9000, 9000, (samples, leads)).astype("<i2").tofile(path)


def test_real_headers_are_read_as_wfdb_reads_them(recordings, tmp_path):
    signals = {}
    for header in (recordings / "ecg" / "fecgsyndb-headers").glob("*.hea"):
        shutil.copy(header, tmp_path)
        write_samples(tmp_path / f"{header.stem}.dat", 75000, 34)
        signals[header.stem.split("_")[-1]] = wfdb.rdsamp(str(tmp_path / header.stem))[0][:, 33]
    leads = data.open_data(tmp_path)
    example = leads[33]
    assert (len(leads), leads.source_names, example.sample_rate) == (34, ("maternal", "fetal"), 250)
    assert example.speakers == ("sub01-maternal", "sub01-fetal")
    np.testing.assert_allclose(example.sources, [signals["mecg"], signals["fecg1"]], atol=1e-5)
    np.testing.assert_allclose(example.mixture, sum(signals.values()), atol=1e-5)
    np.testing.assert_array_equal(leads.window(33, 700, 90).mixture, example.mixture[700:790])


def test_pregnancies_split_6_2_2(tmp_path):
    for subject in range(1, 11):
        write_case(tmp_path, subject, "c0", ["mecg", "fecg1", "noise1"])
    found = {split: data.open_data(tmp_path, split=split).names for split in ("train", "valid", "test")}
    subjects = {split: sorted({int(name[3:5]) for name in names}) for split, names in found.items()}
    assert subjects == {"train": [1, 2, 3, 4, 5, 6], "valid": [7, 8], "test": [9, 10]}


def test_twins_are_for_three_sources_and_noise_is_optional(tmp_path):
    folder = write_case(tmp_path, 1, "", ["mecg", "fecg1"])
    write_case(tmp_path, 1, "c5", ["mecg", "fecg1", "fecg2", "noise1"])
    single, twins = (
        data.open_data(tmp_path, source_names=["fetal", "maternal"]),
        data.open_data(tmp_path, num_sources=3),
    )
    assert (single.names[0], len(single)) == ("sub01_snr06dB_l1_lead01", 2)
    assert (twins.names[0], twins[0].sources.shape) == ("sub01_snr06dB_l1_c5_lead01", (3, 50))
    np.testing.assert_allclose(single[1].mixture, single[1].sources.sum(axis=0), atol=1e-6)
    mother = wfdb.rdsamp(str(folder / "sub01_snr06dB_l1_mecg"))[0]
    np.testing.assert_allclose(single[1].sources[1], mother[:, 1], atol=1e-6)


def test_mistakes_are_named(tmp_path):
    folder = write_case(tmp_path, 1, "c0", ["mecg", "fecg1"])
    write_case(tmp_path, 1, "c1", ["mecg"])
    assert data.open_data(tmp_path).skipped == {"sub01_snr06dB_l1_c1": "has no fecg1 record"}
    with pytest.raises(Error, match="no complete case with 2 hearts for test"):
        data.open_data(tmp_path, split="test")
    with pytest.raises(Error, match="but not vocals, accompaniment"):
        data.open_data(tmp_path, source_names=["vocals", "accompaniment"])
    write_samples(folder / "sub01_snr06dB_l1_c0_fecg1.dat", 10, 2)
    with pytest.raises(Error, match=r"fecg1\.dat: is shorter than its header says"):
        data.open_data(tmp_path)[0]
    (folder / "sub01_snr06dB_l1_c0_mecg.hea").write_text("nonsense")
    with pytest.raises(Error, match=r"mecg\.hea: is damaged"):
        data.open_data(tmp_path)
