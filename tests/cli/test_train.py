"""Training through the real command line, on miniature scenes."""

import csv
import math
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision

from hebtorch.cli.main import main
from hebtorch.data.synthetic import write_cases
from hebtorch.data.synthetic_case import make_case
from hebtorch.filters import Head, head_of, load_filter
from hebtorch.training.datamodule import FilterData
from hebtorch.training.task import FilterTask

PROJECT = Path(__file__).parents[2]
USERS_NETWORK = """
import os, pathlib, time
import torch
from torch import nn

class Tiny(nn.Module):
    def __init__(self, width=4):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.unused = nn.Parameter(torch.ones(1))
        self.steps = 0

    def forward(self, matches, mask, size1, size2):
        self.steps += self.training
        if self.steps == int(os.environ.get("HANG_AT", -1)):
            pathlib.Path("hanging").touch()
            time.sleep(600)
        return self.layers(matches[..., 8:] * 5 - 4)[..., 0]

    def losses(self, output, targets):
        return {"small": 1e-3 * (output.scores * targets.mask).square().mean(-1)}
"""


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenes")
    for scene, seeds in {"A": range(7), "B": range(7, 12)}.items():
        cases = [make_case(seed, matches=60 + seed, inliers=20) for seed in seeds]
        write_cases(folder, scene, "train", cases)
    return folder


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    (tmp_path / "users_network.py").write_text(USERS_NETWORK)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    # Lightning leaves its seed in the environment.
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def small(root):
    data = f"--data.path={root} --data.validation_scenes=B --data.batch_size=2 --data.workers=0"
    return [*data.split(), "--trainer.accelerator=cpu", "--trainer.log_every_n_steps=1"]


@pytest.fixture
def tiny(small):
    return [*small, "--model.network=users_network.Tiny", "--trainer.max_steps=10"]


def logged(folder, name, version="version_0"):
    """A figure's (step, value) pairs."""
    rows = csv.DictReader(Path(folder, "logs", version, "metrics.csv").read_text().splitlines())
    return [(int(row["step"]), float(row[name])) for row in rows if row.get(name)]


def start(arguments, **environment):
    command = [sys.executable, str(PROJECT / "train.py"), *arguments]
    return subprocess.Popen(command, env={**os.environ, "OMP_NUM_THREADS": "1", **environment})


@pytest.mark.parametrize("name", ["cne", "acne", "oanet", "clnet", "ng", "dfe"])
def test_each_config_trains_and_its_weights_load(small, name):
    config = ["--config", str(PROJECT / "configs" / f"{name}.yaml")]
    assert (
        main(["train", *config, *small, "--trainer.max_steps=2", "--model.geometric_start=1"]) == 0
    )
    assert [step for step, _ in logged(f"runs/{name}", "train/geometric")] == [1]
    best, last = (load_filter(name, f"runs/{name}/{x}") for x in ("best.safetensors", "last.ckpt"))
    assert best.extras == ["snn", "angles", "sizes"]
    torch.testing.assert_close(best.state_dict(), last.state_dict())


def test_fine_tuning_validates_first_and_runs_on_the_ransac_loss_alone(small, shared_data):
    published = shared_data / "weights" / "weights_e2e_F_rs_r1.00_.net"
    configs = [f"--config={PROJECT / 'configs' / name}" for name in ("finetune.yaml", "cpu.yaml")]
    alone = ["--model.classification_weight=0", "--model.trainable=[entry.*]"]
    alone += ["--trainer.max_steps=2"]
    assert main(["train", *configs, *small, *alone, f"--model.checkpoint={published}"]) == 0
    assert len(logged("runs/ng", "val/maa")) == 2
    assert logged("runs/ng", "train/loss") == logged("runs/ng", "train/ransac")
    tuned = load_filter("ng", "runs/ng/last.ckpt")
    assert tuned.entry.weight[:, 5:].any()
    assert torch.equal(tuned.exit.weight, load_filter("ng", published).exit.weight)


def test_a_users_network_learns_and_the_best_weights_are_kept(small, capsys):
    Path("mine.yaml").write_bytes(
        b"\xef\xbb\xbfmodel:\r\n  network:\r\n    class_path: users_network.Tiny\r\n"
        b"    init_args: {width: 7}\r\n  learning_rate: 5e-2\r\n  top_k: 30\r\ndata:\r\n"
    )
    steps = ["--trainer.max_steps=40", "--trainer.val_check_interval=15"]
    assert main(["train", "--config", "mine.yaml", *small, *steps]) == 0
    assert capsys.readouterr().out.strip() == str(Path("runs/Tiny/best.safetensors"))
    losses = [value for _, value in logged("runs/Tiny", "train/classification")]
    assert sum(losses[-8:]) < 0.95 * sum(losses[:8])
    assert logged("runs/Tiny", "train/own/small")
    steps, scores = zip(*logged("runs/Tiny", "val/maa"), strict=True)
    assert steps == (14, 29, 39)
    network = load_filter("users_network.Tiny", "runs/Tiny")
    assert (network.layers[0].out_features, head_of(network)) == (7, Head(top_k=30))
    kept = torch.load("runs/Tiny/last.ckpt")["callbacks"]["KeepCheckpoints"]["best"]
    assert kept == pytest.approx(max(scores))


def test_a_killed_run_resumes_at_its_step_and_ends_as_if_it_had_not_been(tiny):
    arguments = [*tiny, "--trainer.val_check_interval=3", "--model.ransac_weight=1"]
    with start(arguments, HANG_AT="8") as process:
        while not Path("hanging").exists() and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    assert torch.load("runs/Tiny/last.ckpt")["global_step"] == 6
    assert main(["train", *arguments]) == 0
    assert [step for step, _ in logged("runs/Tiny", "train/loss", "version_1")] == [6, 7, 8, 9]
    assert main(["train", *arguments, "--trainer.default_root_dir=whole"]) == 0
    resumed, whole = (torch.load(f"{x}/last.ckpt")["state_dict"] for x in ("runs/Tiny", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_the_printed_config_is_whole_and_reads_back(tiny, capsys):
    config = f"--config={PROJECT / 'configs' / 'cpu.yaml'}"
    with pytest.raises(SystemExit):
        main(["train", "fit", "--print_config", config, *tiny])
    Path("printed.yaml").write_text(capsys.readouterr().out)
    assert main(["train", "--config", "printed.yaml"]) == 0
    assert torch.load("runs/Tiny/last.ckpt")["global_step"] == 10


def test_no_run_overwrites_another(tiny, capsys):
    assert main(["train", *tiny]) == 0
    before = Path("runs/Tiny/last.ckpt").read_bytes()
    assert main(["train", *tiny]) == 0
    assert "at step 10 already" in capsys.readouterr().err
    assert main(["train", *tiny, "--data.seed=1"]) == 0
    assert Path("runs/Tiny-2/last.ckpt").exists()
    assert main(["train", *tiny, "--data.seed=1", "--trainer.default_root_dir=runs/Tiny"]) == 2
    assert "other settings (data.seed)" in capsys.readouterr().err
    assert Path("runs/Tiny/last.ckpt").read_bytes() == before
    assert main(["train", *tiny, "--model.options.width=9", "--ckpt_path=runs/Tiny/last.ckpt"]) == 2
    assert "another network" in capsys.readouterr().err
    assert main(["train", *tiny, "--trainer.max_steps=12"]) == 0
    assert torch.load("runs/Tiny/last.ckpt")["global_step"] == 12


def test_two_processes_train_and_validate_as_one_does(tiny):
    with start([*tiny, "--trainer.devices=2", "--trainer.strategy=ddp"]) as process:
        assert process.wait(timeout=600) == 0
    single = ["--model.checkpoint=runs/Tiny/last.ckpt", "--trainer.default_root_dir=single"]
    assert main(["train", *tiny, *single]) == 0
    for name in ("val/pose_maa", "val/reprojection_maa", "val/average_precision"):
        assert logged("single", name)[0][1] == pytest.approx(logged("runs/Tiny", name)[-1][1])
    assert logged("single", "val/maa")[0][1] > 0


def test_wandb_gets_curves_and_pictures_offline(tiny):
    offline = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    private = {f"WANDB_{kind}_DIR": str(Path.cwd()) for kind in ("CACHE", "CONFIG", "DATA")}
    with start([*tiny, "--wandb=trial"], **offline, **private) as process:
        assert process.wait(timeout=600) == 0
    (run,) = Path("runs/Tiny/wandb").glob("offline-run-*")
    assert len(list(run.rglob("*.png"))) == 2
    assert b"val/pose_maa" in next(run.glob("*.wandb")).read_bytes()
    assert logged("runs/Tiny", "val/maa")


@pytest.mark.filterwarnings("ignore")
def test_float16_with_loss_scaling_trains(root):
    task = FilterTask("ng", geometric_weight=0.1, ransac_weight=1)
    before = task.network.entry.weight.clone()
    # On a CPU, the option 16-mixed alone would fall back to bfloat16.
    precision = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 64))
    seen = []
    task.network.exit.register_forward_hook(lambda *call: seen.append(call[2].dtype))
    Trainer(accelerator="cpu", plugins=precision, max_steps=2, barebones=True).fit(
        task, FilterData(str(root), validation_scenes="B", batch_size=2)
    )
    assert set(seen) == {torch.float16}
    assert task.network.entry.weight.isfinite().all()
    assert not torch.equal(task.network.entry.weight, before)


@pytest.mark.cuda
@pytest.mark.parametrize("name", ["cne", "acne", "oanet", "clnet", "ng", "dfe", "hebnet"])
def test_each_network_trains_on_a_gpu(small, name):
    gpu = "--trainer.accelerator=cuda --trainer.devices=1 --data.workers=1 --trainer.max_steps=3"
    losses = "--model.geometric_weight=0.1", "--model.ransac_weight=1"
    assert main(["train", *small, f"--model.network={name}", *gpu.split(), *losses]) == 0
    assert [math.isfinite(loss) for _, loss in logged(f"runs/{name}", "train/loss")] == [True] * 3
    assert logged(f"runs/{name}", "val/maa")


def test_other_cuts_keep_the_heads_weighting():
    own = head_of(load_filter("hebnet")).half_weight_rank
    assert own is not None
    assert head_of(FilterTask("hebnet", top_k=100).network) == Head(None, 100, own)


def test_a_gradient_that_is_not_finite_is_dropped():
    task = FilterTask("cne")
    for parameter in task.parameters():
        parameter.grad = torch.ones_like(parameter)
    task.on_before_optimizer_step(None)
    assert task.network.exit.weight.grad.all()
    task.network.entry.bias.grad[0] = torch.nan
    task.on_before_optimizer_step(None)
    assert not any(parameter.grad.any() for parameter in task.parameters())


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--model.lerning_rate=1", "Did you mean 'model.learning_rate'"),
        ("--path=x", "Did you mean 'data.path'"),
        ("--config=typo.yaml", "Did you mean 'data.batch_size'"),
        ("--config=blank.yaml", "model.learning_rate has no value"),
        ("--config=absent.yaml", "Cannot read absent.yaml"),
        ("--config=tagged.yaml", "without object tags"),
        ("--model.trainable=[layer.*]", "Choose from: layers.*"),
        ("--model.network=snn", "no weights to train"),
        ("--model.options.widht=3", "Did you mean 'width'"),
        ("--data.batch_size=many", "batch_size"),
        ("--data.augmentation.swap=2", "swap is 2"),
        ("--trainer.precision=17", "precision"),
        ("--trainer.precision=16-true", "Use 16-mixed"),
        ("--trainer.accumulate_grad_batches=0", "whole number"),
        ("--trainer.limit_val_batches=0.5", "limit_val_batches"),
        ("--seed_everything=-1", "from 0"),
        ("--trainer.max_epochs=3", "--trainer.max_steps"),
        ("--trainer.val_check_interval=0.5", "whole number"),
        ("--ckpt_path=absent.ckpt", "no checkpoint at"),
    ],
)
def test_bad_input_gets_a_message(tiny, capsys, argument, message):
    Path("typo.yaml").write_text("data:\n  batchsize: 3\n")
    Path("blank.yaml").write_text("model:\n  learning_rate:\n")
    Path("tagged.yaml").write_text("data: !!python/object/apply:dict []\n")
    assert main(["train", *tiny, argument]) == 2
    assert message in capsys.readouterr().err
