"""Usage: python tools/release/export_papers.py [NAME...]

Exports each model in gin/papers, or the named ones, untrained and at full size, to TFLite. It prints a Markdown table
and keeps no file.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from kerasep.commands import command
from kerasep.conversion.request import ExportRequest
from kerasep.errors import Error
from kerasep.host import quiet

PAPERS = Path(__file__).resolve().parents[2] / "gin" / "papers"


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_integer("samples", None, "Fixes the length, which is otherwise free.", flag_values=values)
    return command.run("export_papers", __doc__, values, _export_all, argv)


def _export_all(values: flags.FlagValues, names: list[str]) -> int:
    quiet.import_tensorflow()
    from kerasep import models
    from kerasep.conversion.exporter import export

    print("| Model | MB | Agreement, dB | Operators on XNNPACK | Times real time |\n| --- | --- | --- | --- | --- |")
    status = 0
    for name in names or sorted(path.stem for path in PAPERS.glob("*.gin")):
        with tempfile.TemporaryDirectory() as scratch:
            request = ExportRequest(Path(scratch, "model.tflite"), samples=values.samples)
            try:
                summary = export(models.from_gin(f"papers/{name}.gin"), request)
            except Error as error:
                print(f"{name}: {error}", file=sys.stderr)
                status = 1
                continue
        coverage = summary.coverage["serving_default"]
        share = f"{coverage.delegated} of {coverage.delegated + coverage.left.total()}"
        figures = f"{summary.size / 1e6:.1f} | {summary.agreement_db:.0f} | {share} | {summary.speed:.1f}"
        print(f"| `{name}` | {figures} |", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
