import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from lsm.procedures.latent import kmeans


@pytest.mark.parametrize(("spread", "tries", "steps"), [(True, 5, 50), (False, 1, 3)])
@pytest.mark.parametrize("seed", range(6))
def test_the_clusters_are_scikit_learns(seed, spread, tries, steps):
    rng, count = np.random.default_rng(seed), 2 + seed
    points = rng.normal(size=(500, 1 + seed % 3)) + rng.integers(4, size=(500, 1))
    init = "k-means++" if spread else "random"
    theirs = KMeans(count, init=init, n_init=tries, max_iter=steps, random_state=seed).fit(points)
    centres = kmeans.k_means(points, count, seed, spread=spread, tries=tries, steps=steps)
    assert adjusted_rand_score(kmeans.nearest(points, centres), theirs.labels_) == 1


def test_an_empty_cluster_takes_the_farthest_point():
    points = np.array([[0.0], [1.0], [9.0]])
    assert kmeans._lloyd(points, np.array([[0.0], [-50.0]]), 5).ravel().tolist() == [0.5, 9]
