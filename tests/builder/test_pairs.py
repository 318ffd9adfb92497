import numpy as np

from hebtorch.builder.cameras import Camera
from hebtorch.builder.options import BuildOptions
from hebtorch.builder.pairs import cap_pairs, shared_planes
from hebtorch.builder.reconstruction import Photo
from hebtorch.builder.views import make_views

CAMERA = Camera("SIMPLE_PINHOLE", (100, 100), (100, 50, 50))


def test_a_plane_is_shared_from_eleven_common_points():
    seen = [range(22), range(11), range(1, 31), range(40, 60)]
    photos = [Photo("a.jpg", CAMERA, np.eye(3, 4), np.array(points)) for points in seen]
    labels = np.repeat([0, 1, -1], [11, 29, 20])
    pairs = shared_planes(make_views(photos, BuildOptions()), np.zeros((60, 3)), labels)
    assert pairs == {(0, 1): [0], (0, 2): [1]}


def test_a_higher_cap_keeps_the_pairs_of_a_lower_one():
    pairs = {(i, i + 1): [0] for i in range(50)}
    assert cap_pairs(pairs, 5, 0).keys() < cap_pairs(pairs, 9, 0).keys()
    assert cap_pairs(pairs, 5, 0) != cap_pairs(pairs, 5, 1)
    assert cap_pairs(pairs, None, 0) == pairs
