"""The shipped files, on the ways in which apps run them."""

import pytest

from kerasep.catalogue import preset_files
from tests.conftest import ROOT
from tests.conversion import runtimes

pytestmark = pytest.mark.slow


def table_in_the_manual():
    section = (ROOT / "docs" / "deploying.md").read_text().partition("## Runtimes")[2]
    header, _, *rows = section[section.index("| Preset") :].partition("\n\n")[0].splitlines()
    (_, *columns), *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in (header, *rows))
    return {name.strip("`"): dict(zip(columns, cells, strict=True)) for name, *cells in rows}


@pytest.mark.parametrize("name", preset_files.names())
def test_a_preset_fares_on_each_runtime_as_the_manual_says(name, tmp_path):
    found = runtimes.outcomes(preset_files.folder(name) / "model.tflite", tmp_path)
    assert found == {runtime: table_in_the_manual()[name][runtime] for runtime in found}
