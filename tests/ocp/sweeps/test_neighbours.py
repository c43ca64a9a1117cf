import numpy as np

from ocp.sweeps.neighbours import clusters, growth

POINTS = np.random.default_rng(0).random((100, 3))


def test_clusters_hold_every_point_once_in_the_fewest_chunks():
    found = clusters(POINTS, 16)
    assert sorted(np.concatenate(found)) == list(range(100))
    assert len(found) == 7 and max(map(len, found)) <= 16


def test_each_point_grows_from_the_closest_before_it():
    order, parents = growth(POINTS, 7)
    assert order[0] == 7 and sorted(order) == list(range(100))
    for place in range(1, 100):
        distances = np.linalg.norm(POINTS[order[:place]] - POINTS[order[place]], axis=1)
        assert parents[place] == distances.argmin()
