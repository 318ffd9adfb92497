"""From what srun or torchrun started to Lightning's devices, nodes and cluster environment."""

import os
from dataclasses import dataclass

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from hebtorch.support.errors import InputError

Devices = list[int] | str | int


@dataclass(frozen=True)
class Placement:
    """Arguments for a Trainer or a Fabric. Without an ``environment``, Lightning detects one."""

    accelerator: str
    devices: Devices
    num_nodes: int
    environment: ClusterEnvironment | None

    @property
    def processes(self) -> int:
        return _count(self.devices, self.accelerator) * self.num_nodes

    def connect(self) -> Fabric:
        """Start or join the processes. A Trainer that is made later uses their group."""
        fabric = Fabric(
            accelerator=self.accelerator,
            strategy="ddp",
            devices=self.devices,
            num_nodes=self.num_nodes,
            plugins=self.environment,
        )
        fabric.launch()
        return fabric


def place(accelerator: str, devices: Devices, num_nodes: int) -> Placement:
    """Complete the user's settings from the launcher's, or refuse them if the two disagree."""
    if TorchElasticEnvironment.detect():
        total = _variable("WORLD_SIZE")
        per_node = _variable("LOCAL_WORLD_SIZE", total // num_nodes)
        given = Placement(accelerator, devices, num_nodes, TorchElasticEnvironment())
        return _as_launched(given, per_node, total // per_node, "torchrun", "--nproc-per-node")
    if "SLURM_NTASKS" not in os.environ or SLURMEnvironment.job_name() in ("bash", "interactive"):
        return Placement(accelerator, devices, num_nodes, None)
    tasks = _variable("SLURM_NTASKS")
    without_srun = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    if tasks == 1 or without_srun:
        # This is the only process, so it starts the others. SLURM's environment would wait.
        if num_nodes > 1:
            raise InputError(
                f"SLURM started one process, which cannot use {num_nodes} nodes. "
                f"Run the command with: srun --nodes={num_nodes} --ntasks-per-node=DEVICES"
            )
        alone = tasks == 1 and _count(devices, accelerator) == 1
        return Placement(accelerator, devices, 1, None if alone else LightningEnvironment())
    nodes = _variable("SLURM_NNODES", num_nodes)
    per_node = _variable("SLURM_NTASKS_PER_NODE", 0)
    if per_node * nodes != tasks:
        raise InputError(
            f"SLURM has {tasks} tasks on {nodes} node(s), but not as so many for each node. In "
            "place of --ntasks, give it --nodes, and --ntasks-per-node with one for each device."
        )
    given = Placement(accelerator, devices, num_nodes, SLURMEnvironment())
    return _as_launched(given, per_node, nodes, "srun", "--ntasks-per-node")


def _as_launched(given: Placement, per_node: int, nodes: int, tool: str, flag: str) -> Placement:
    devices = per_node if given.devices == "auto" else given.devices
    if (count := _count(devices, given.accelerator)) != per_node:
        raise InputError(
            f"{tool} started {per_node} process(es) on each node, for {count} device(s). "
            f"Give it {flag}={count}, or leave the number of devices out."
        )
    if given.num_nodes not in (1, nodes):
        raise InputError(
            f"{tool} started {nodes} node(s), not {given.num_nodes}. Leave the number of nodes out."
        )
    return Placement(given.accelerator, devices, nodes, given.environment)


def _count(devices: Devices, accelerator: str) -> int:
    if isinstance(devices, list):
        return len(devices)
    if devices in ("auto", -1, "-1"):
        return 1 if accelerator == "cpu" else torch.cuda.device_count()
    parts = str(devices).split(",")
    if not all(part.strip().isdigit() for part in parts if part) or not parts[0]:
        raise InputError(f"devices is {devices!r}. Give a count, a list of indices, or auto.")
    return int(parts[0]) if len(parts) == 1 else sum(map(bool, parts))


def _variable(name: str, default: int = 1) -> int:
    text = os.environ.get(name, str(default))
    if not text.isdigit():
        raise InputError(f"{name} is {text!r}. Start the same number of processes on each node.")
    return int(text)
