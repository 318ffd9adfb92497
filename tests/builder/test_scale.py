import numpy as np
import pytest

from hebtorch import InputError
from hebtorch.builder.reconstruction import Reconstruction
from hebtorch.builder.scale import measure_scale

MODEL = Reconstruction(np.array([[0.0, 0, 0], [3, 4, 0], [0, 0, 2]]), np.array([4, 7, 90]), [])


@pytest.mark.parametrize(
    "content",
    [
        b"4 7 12.5\n4 90 7\n",
        b"\xef\xbb\xbfid1,id2,metres\r\n4,7,12.5\r\n,,\r\n4, 90, 7\r\n",
        b"Survey\n\nfrom;to;m\n4;7;12,5\n4;90;7,0",
        b'# tape\n"4"\t"7"\t"12.5" # the door\n1 1 1 1 1 -1 7\n',
        "4 7 12,5\n4 90 7\n".encode("utf-16"),
    ],
)
def test_the_mean_and_spread_of_distances_as_people_save_them(tmp_path, content):
    (path := tmp_path / "measured.txt").write_bytes(content)
    scale = measure_scale(path, MODEL)
    assert (scale.value, scale.spread, scale.count) == pytest.approx((3, 0.5**0.5, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id1 id2 metres\n", "holds no distance"),
        ("4 7 1\n4 8 1\n", "line 2.*no point 8"),
        ("4 7 12 cm\n", "line 1.*not three or seven numbers"),
        ("4 7 nan\n", "not three or seven numbers"),
        ("4 4 1\n", "two different points"),
        ("4 7 -1\n", "not positive"),
    ],
)
def test_a_faulty_line_is_named(tmp_path, text, message):
    (path := tmp_path / "measured.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        measure_scale(path, MODEL)
