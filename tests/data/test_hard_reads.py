"""Reading from many threads, and reading tables that are stored wastefully."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import torch

from hebtorch import HEB
from hebtorch.data import hdf5, heb


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip"}], ids=["plain", "gzip"])
def test_a_new_dataset_can_be_read_by_eight_threads(
    tmp_path, write_plainly, items, monkeypatch, request, storage
):
    for scene in "AB":
        write_plainly(tmp_path / f"{scene}.h5", **storage)
    # Threads switch all the time, and each read closes the other scene's file.
    monkeypatch.setattr(heb, "_READS_BETWEEN_SWEEPS", 1)
    usual = sys.getswitchinterval()
    request.addfinalizer(lambda: sys.setswitchinterval(usual))
    sys.setswitchinterval(1e-6)
    expected = [item["matches"] for item in HEB(tmp_path)]
    for _ in range(5):
        data, start = HEB(tmp_path), threading.Barrier(8)

        def read(case, data=data, start=start):
            start.wait()
            return data[case]["matches"]

        with ThreadPoolExecutor(8) as pool:
            assert all(map(torch.equal, pool.map(read, range(8)), expected))


@pytest.mark.parametrize(
    ("shape", "chunk"),
    [((700, 10), (1, 1)), ((1, 5000), (1, 1)), ((9001,), (2,)), ((2500, 10), (3, 4))],
)
def test_tiny_chunks_are_read_a_bounded_number_at_a_time(tmp_path, monkeypatch, shape, chunk):
    table = np.random.default_rng(0).random(shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("table", data=table, chunks=chunk)
    slabs, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *x: slabs.append(read(*x)) or slabs[-1])
    np.testing.assert_array_equal(hdf5.TableFile(tmp_path / "a.h5").read("table", 10**6), table)
    assert len(slabs) > 1
    assert max(slab.size for slab in slabs) <= hdf5._CHUNKS_AT_ONCE * np.prod(chunk)
