"""An attractor network's embeddings and masks beside the oracle's: the attractor paper's figures 2 and 6."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from kerasep.data import Example
from kerasep.evaluation import plots
from kerasep.evaluation.analyses import clustering
from kerasep.evaluation.analyses.analysis import Analysis
from kerasep.evaluation.metrics import Scores
from kerasep.evaluation.page import Section, Table, percent
from kerasep.evaluation.score_table import Row
from kerasep.evaluation.task import Task
from kerasep.evaluation.trial import Trial

_SECONDS = 4
_MAX_POINTS = 6000


class Embeddings(Analysis):
    """Shows the median mixture. The oracle's labels need the model's own basis, which an export does not expose."""

    name = "embeddings"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.model = clustering.clustering_model(task.system) or self.refuse("an attractor network")
        network = clustering.keras_model(task.system)
        if network is None or not network.embeds_bins:
            self.refuse("an attractor network, given as its run folder or .keras file")
        self.basis = network.basis
        self.scores: dict[int, float] = {}

    def observe(self, index: int, trial: Trial, row: Row) -> Scores:
        self.scores[index] = row.get("si_sdr_i", 0.0)
        return {}

    def finish(self) -> Section:
        median = sorted(self.scores, key=self.scores.__getitem__)[len(self.scores) // 2]
        example = clustering.opening(self.task.mixtures[median], _SECONDS)
        embedded = self.model.run("embed", mixture=example.mixture)
        embeddings, attractors, counted = embedded["embeddings"], embedded["centroids"], embedded["weights"] > 0
        oracle = np.asarray(self.basis.magnitudes(self.basis(np.atleast_3d(example.sources)))).argmax(axis=0)
        found = relabel((embeddings @ attractors.T).argmax(axis=2), oracle, counted)
        agreement = float(np.mean((found == oracle)[counted])) if counted.any() else None
        return Section(
            "Embeddings and masks",
            f"The first {_SECONDS} s at most of the median mixture, {example.name}. A colour is a source. Grey points "
            "and pale bins lie under the threshold, and take no part in the clustering.",
            [Table(["Measure", "Value"], [["Bins over the threshold that agree with the oracle", percent(agreement)]])],
            [
                self._mask("The model's mask.", found, counted, example),
                self._mask("The ideal binary mask.", oracle, counted, example),
                self._projection(embeddings, attractors, np.where(counted, oracle, -1)),
            ],
            summary={"example": example.name, "agreement": agreement},
        )

    def _projection(self, embeddings: np.ndarray, attractors: np.ndarray, labels: np.ndarray) -> plots.Plot:
        points, labels = embeddings.reshape(labels.size, -1), labels.ravel()
        fitted = points[labels >= 0] if np.sum(labels >= 0) > 1 else points
        center, directions = fitted.mean(axis=0), principal_directions(fitted)
        shown = np.random.default_rng(0).permutation(len(points))
        plot = plots.Plot("Embeddings on their two principal components, coloured by the oracle.")
        with plot.draw("First component", "Second component") as axes:
            for label, name in [(-1, "under the threshold"), *enumerate(self.task.source_names)]:
                x, y = ((points[shown[labels[shown] == label][:_MAX_POINTS]] - center) @ directions).T
                color = plots.GREY if label < 0 else f"C{label}"
                axes.scatter(x, y, s=5, color=color, alpha=0.35, linewidths=0, label=name, rasterized=True)
            x, y = ((attractors - center) @ directions).T
            axes.scatter(x, y, s=90, marker="X", color="black", edgecolors="white", label="attractors")
        return plot

    @staticmethod
    def _mask(caption: str, labels: np.ndarray, counted: np.ndarray, example: Example) -> plots.Plot:
        colors = plots.RGB[labels.T % len(plots.RGB)]
        plot = plots.Plot(caption)
        with plot.draw("Time (s)", "Bin") as axes:
            extent = (0, len(example.mixture) / example.sample_rate, 0, labels.shape[1])
            image = np.where(counted.T[..., None], colors, 0.8 + 0.2 * colors)
            axes.imshow(image, origin="lower", aspect="auto", extent=extent, interpolation="none")
            axes.grid(visible=False)
        return plot


def relabel(found: np.ndarray, oracle: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Renames clusters so that they agree with the oracle on the most `counted` points."""
    shared = np.zeros((max(found.max(), oracle.max()) + 1,) * 2)
    np.add.at(shared, (found[counted], oracle[counted]), 1)
    return linear_sum_assignment(shared, maximize=True)[1][found]


def principal_directions(points: np.ndarray) -> np.ndarray:
    """`(dim, 2)`, the widest first."""
    return np.linalg.eigh(np.cov(points, rowvar=False))[1][:, :-3:-1]
