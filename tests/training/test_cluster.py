import os
from unittest import mock

import pytest

from hebtorch import InputError
from hebtorch.training.cluster import place

SRUN = {"SLURM_NTASKS": "4", "SLURM_NNODES": "2", "SLURM_NTASKS_PER_NODE": "2"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "x", "WORLD_SIZE": "6", "LOCAL_WORLD_SIZE": "3"}
IN_BATCH_SCRIPT = {**SRUN, "ENVIRONMENT": "BATCH"}


@pytest.mark.parametrize(
    ("variables", "devices", "expected"),
    [
        ({}, 2, (2, 1, "NoneType")),
        (SRUN, "auto", (2, 2, "SLURMEnvironment")),
        (SRUN, [0, 3], ([0, 3], 2, "SLURMEnvironment")),
        ({**IN_BATCH_SCRIPT, "SLURM_STEP_ID": "0"}, 2, (2, 2, "SLURMEnvironment")),
        (IN_BATCH_SCRIPT, 2, (2, 1, "LightningEnvironment")),
        ({"SLURM_NTASKS": "1"}, 2, (2, 1, "LightningEnvironment")),
        (
            {"SLURM_NTASKS": "1", "SLURM_NTASKS_PER_NODE": "1"},
            "2",
            ("2", 1, "LightningEnvironment"),
        ),
        (TORCHRUN, "auto", (3, 2, "TorchElasticEnvironment")),
        ({**SRUN, **TORCHRUN}, 3, (3, 2, "TorchElasticEnvironment")),
    ],
)
def test_the_launcher_completes_the_settings(variables, devices, expected):
    with mock.patch.dict(os.environ, variables, clear=True):
        found = place("cpu", devices, 1)
    assert (found.devices, found.num_nodes, type(found.environment).__name__) == expected


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "remedy"),
    [
        ({"SLURM_NTASKS": "4"}, 1, 1, "--ntasks-per-node"),
        ({**SRUN, "SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "1"}, 2, 1, "--ntasks-per-node=2"),
        (SRUN, 2, 3, "started 2 node"),
        (IN_BATCH_SCRIPT, 2, 2, "with: srun --nodes=2"),
        (TORCHRUN, 2, 1, "--nproc-per-node=2"),
        (TORCHRUN, "many", 1, "Give a count"),
    ],
)
def test_a_disagreement_names_its_remedy(variables, devices, nodes, remedy):
    with (
        mock.patch.dict(os.environ, variables, clear=True),
        pytest.raises(InputError, match=remedy),
    ):
        place("cpu", devices, nodes)
