"""What `--analyses` can add to an evaluation."""

from collections.abc import Sequence

from kerasep.errors import SettingError, check_choice
from kerasep.evaluation.analyses.alone import Alone
from kerasep.evaluation.analyses.analysis import DEFINED, Analysis
from kerasep.evaluation.analyses.burst import Burst
from kerasep.evaluation.analyses.conditions import Conditions
from kerasep.evaluation.analyses.counts import Counts
from kerasep.evaluation.analyses.embeddings import Embeddings
from kerasep.evaluation.analyses.failures import Failures
from kerasep.evaluation.analyses.length import Length
from kerasep.evaluation.analyses.museval import Museval, MusevalOfFourSeconds
from kerasep.evaluation.analyses.over_time import OverTime
from kerasep.evaluation.analyses.pitch import Pitch
from kerasep.evaluation.analyses.stability import Stability

_MUSEVALS = (Museval, MusevalOfFourSeconds)
_OTHERS = (Length, OverTime, Burst, Failures, Stability, Embeddings, Pitch, Alone, Counts, Conditions)
ANALYSES: dict[str, type[Analysis]] = {analysis.name: analysis for analysis in (*_OTHERS, *_MUSEVALS)}


def analysis_classes(analyses: Sequence[str | type[Analysis]]) -> list[type[Analysis]]:
    classes = list(map(_analysis_class, analyses))
    if set(_MUSEVALS) <= set(classes):
        raise SettingError("--analyses takes museval or museval_4s, which fill the same columns, and not both.")
    return classes


def _analysis_class(analysis: str | type[Analysis]) -> type[Analysis]:
    """By its name: one of ours, or one that a user's module has defined."""
    if isinstance(analysis, str):
        known = DEFINED | ANALYSES
        check_choice("--analyses", analysis, known)
        return known[analysis]
    if not (isinstance(analysis, type) and issubclass(analysis, Analysis)):
        raise SettingError(f"an analysis is a name or a subclass of Analysis, not {analysis!r}.")
    return analysis
