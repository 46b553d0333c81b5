import numpy as np
from scipy.spatial.distance import cdist

from kerasep.runtime.talkers import centroids
from tests.signals import noise


def test_a_centroid_counts_by_the_weight_of_the_points_nearest_to_it():
    points, weights, centres = noise(1, 50, 2, 3), np.abs(noise(1, 50, 2)), noise(1, 2, 3, seed=1) * [[0.3], [2]]
    _, masses = centroids.summarise({"embeddings": points, "weights": weights, "centroids": centres}, power=4.0)
    nearest = cdist(points.reshape(-1, 3), centres[0]).argmin(axis=1)
    np.testing.assert_allclose(masses, [2 * np.average(nearest == k, weights=weights.ravel()) for k in range(2)], 1e-5)


def test_pooled_centroids_are_matched_and_stay_on_the_sphere_if_the_models_do():
    first, second = np.array([[1.0, 0, 0], [0, 0, 1]]), np.array([[0, 0, 1.0], [0.6, 0.8, 0]])
    means = np.array([[0.8, 0.4, 0], [0, 0, 1]])
    for length, expected in ((1.0, means / np.linalg.norm(means, axis=1, keepdims=True)), (0.5, 0.5 * means)):
        pooled = centroids.pool([(length * first, np.full(2, 1.0001)), (length * second, np.ones(2))])
        np.testing.assert_allclose(pooled, expected, atol=1e-3)
