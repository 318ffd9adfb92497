"""What can be shown about the GPU path without a GPU, and the tests that wait for one."""

import importlib.util
import os
import subprocess
import sys
from contextlib import nullcontext

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import hebtorch
from hebtorch.ransac.constants import EPIPOLE_SAMPLES, Recipe, plan_for
from hebtorch.ransac.torch_backend import scoring
from hebtorch.ransac.torch_backend.fundamental import epipole_round
from hebtorch.ransac.torch_backend.homography import Family
from hebtorch.ransac.torch_backend.search import Board, Task, explore_round, resample_round

needs_triton = pytest.mark.skipif(
    importlib.util.find_spec("triton") is None and os.environ.get("CI") != "true",
    reason="Triton is not installed",
)


class NoSynchronising(TorchDispatchMode):
    """Refuses the operations that make a host wait for its GPU."""

    WAITING = (
        "_linalg_check_errors",
        "_linalg_svd",
        "_linalg_eigh",
        "_local_scalar_dense",
        "nonzero",
    )

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operation.overloadpacket.__name__
        moved = name == "_to_copy" and kwargs.get("device", args[0].device) != args[0].device
        if name in self.WAITING or moved or (name == "copy_" and args[0].device != args[1].device):
            raise RuntimeError(f"{name} synchronises")
        return operation(*args, **kwargs)


def empty(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def all_rounds():
    family = Family(empty(2, 3, 3, dtype=torch.float64), empty(2, 3, dtype=torch.float64))
    points, board = empty(2, 7, 64), Board(empty(2, 4, 3, 3), empty(2, 4))
    for within in (None, family):
        task = Task(empty(2), plan_for(100, Recipe()), 0.99, within, scoring.support, Recipe())
        yield explore_round(points, empty(4), empty(4), empty(4, 8, 4), task)
        yield resample_round(board, points, empty(4, 8, 4), task)
    yield epipole_round(board.H, points, empty(4, EPIPOLE_SAMPLES, 4), task)


MODES = {"meta": nullcontext, "fake": FakeTensorMode, "dispatch": NoSynchronising}


@pytest.mark.parametrize("mode", MODES)
def test_a_round_reads_nothing_back_and_mixes_no_devices(mode):
    with MODES[mode]():
        boards = list(all_rounds())
    assert [(board.H.shape, board.H.device.type) for board in boards] == [
        ((2, 4, 3, 3), "meta")
    ] * 5


@pytest.mark.parametrize(
    ("mode", "fault"),
    [
        ("meta", lambda: empty(1).item()),
        ("fake", lambda: empty(3, 3) @ torch.empty(3, 3)),
        ("dispatch", lambda: torch.linalg.solve(empty(3, 3), empty(3))),
        ("dispatch", lambda: torch.empty(3).to("meta")),
    ],
)
def test_those_checks_catch_faults(mode, fault):
    with MODES[mode](), pytest.raises(RuntimeError):
        fault()


INTERPRETED = """
import torch
from hebtorch.ransac.triton_backend.scoring import fused_support
from hebtorch.ransac.torch_backend.scoring import checked_fused_support, support

assert checked_fused_support(torch.device("cpu")) is fused_support
torch.manual_seed(0)
for models, rows, matches in ((1, 5, 1), (19, 7, 131), (32, 5, 64)):
    H = torch.eye(3) + 0.1 * torch.randn(2, models, 3, 3)
    H[1, -1] = 0
    points = torch.rand(2, rows, matches)
    points[:, 2:4] = points[:, :2] + 0.05
    points[1, :, matches // 2 :] = 0
    threshold = torch.tensor([0.5, 0.2])
    expected = support(H, points, threshold)
    assert expected.max() > 0
    torch.testing.assert_close(fused_support(H, points, threshold), expected, rtol=1e-4, atol=1e-4)
"""


@needs_triton
def test_the_triton_kernel_equals_torch_scoring():
    # Triton chooses its interpreter on import, so this needs a process of its own.
    environment = {**os.environ, "TRITON_INTERPRET": "1"}
    ran = subprocess.run(
        [sys.executable, "-c", INTERPRETED], env=environment, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr


@needs_triton
@pytest.mark.parametrize("capability", [70, 80, 90])
def test_the_triton_kernel_compiles(capability, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from hebtorch.ransac.triton_backend import scoring as fused

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    types = ["*fp32"] * 4 + ["i32"] * 3 + ["constexpr"] * 2
    signature = dict(zip(fused.support_kernel.arg_names, types, strict=True))
    blocks = {"MODELS": fused.MODELS_PER_BLOCK, "MATCHES": fused.MATCHES_PER_BLOCK}
    source = ASTSource(fused.support_kernel, signature, blocks)
    compiled = triton.compile(source, target=GPUTarget("cuda", capability, 32))
    assert f".target sm_{capability}" in compiled.asm["ptx"]
    assert compiled.asm["cubin"]


def test_scoring_falls_back_to_torch_without_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "hebtorch.ransac.triton_backend.scoring", None)
    with pytest.warns(UserWarning, match="Using torch operations"):
        assert scoring.checked_fused_support(torch.device("cpu")) is scoring.support


@needs_triton
def test_a_kernel_with_wrong_scores_is_not_used(monkeypatch):
    from hebtorch.ransac.triton_backend import scoring as fused

    monkeypatch.setattr(fused, "fused_support", lambda *inputs: 1.1 * scoring.support(*inputs))
    with pytest.warns(UserWarning, match="wrong"):
        assert scoring.checked_fused_support(torch.device("cpu")) is scoring.support


def test_chunks_do_not_change_scores(monkeypatch):
    H, points = torch.eye(3) + 0.1 * torch.randn(3, 11, 3, 3), torch.rand(3, 5, 40)
    whole = scoring.support(H, points, torch.ones(3))
    monkeypatch.setattr(scoring, "_RESIDUALS_ON_CPU", 100)
    torch.testing.assert_close(scoring.support(H, points, torch.ones(3)), whole)


@pytest.mark.cuda
def test_the_fused_kernel_runs_on_this_gpu():
    assert scoring.scorer_for(torch.device("cuda")) is not scoring.support


@pytest.mark.cuda
@pytest.mark.parametrize("epipolar", [False, True])
def test_the_gpu_agrees_with_the_cpu(plane, epipolar):
    matches = torch.stack([torch.tensor(plane.matches(seed=seed)) for seed in range(8)])
    on_cpu = hebtorch.estimate(matches, epipolar=epipolar, backend="torch")
    on_gpu = hebtorch.estimate(matches.cuda(), epipolar=epipolar)
    assert on_gpu.H.is_cuda
    assert torch.equal(on_gpu.inliers.cpu(), on_cpu.inliers)
    assert max(plane.distance(H) for H in on_gpu.H.cpu()) < 0.5
