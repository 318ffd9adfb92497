import os

import pytest
import torch

from hebtorch import InputError
from hebtorch.builder.feature_cache import FeatureCache


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HEBTORCH_CACHE", str(tmp_path))
    monkeypatch.setenv("HEBTORCH_BUILD_CACHE_GB", "0.0001")
    return tmp_path


def entry():
    return {"values": torch.arange(2500.0)}


def test_it_stays_within_its_limit_and_keeps_what_is_used(folder):
    cache = FeatureCache()
    cache.get("favourite", entry)
    for number in range(30):
        cache.get(f"key{number}", entry)
        os.utime(next(folder.rglob(f"key{number}.*")), (number, number))
        cache.get("favourite", pytest.fail)
        assert sum(file.stat().st_size for file in folder.rglob("*.safetensors")) <= 100_000
    assert next(folder.rglob("key29.*"))
    assert not list(folder.rglob("key0.*"))


@pytest.mark.parametrize("spoil", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-99] + bytes(99)])
def test_a_damaged_entry_is_made_again(folder, spoil):
    FeatureCache().get("key", entry)
    file = next(folder.rglob("key.*"))
    file.write_bytes(spoil(file.read_bytes()))
    for compute in (entry, pytest.fail):
        assert torch.equal(FeatureCache().get("key", compute)["values"], entry()["values"])


def test_a_wrong_limit_is_named(monkeypatch):
    monkeypatch.setenv("HEBTORCH_BUILD_CACHE_GB", "4GB")
    with pytest.raises(InputError, match="number of gigabytes"):
        FeatureCache()
