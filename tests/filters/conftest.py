import numpy as np
import pytest
import torch


@pytest.fixture(scope="session")
def golden_folder(shared_data):
    return shared_data / "golden" / "filters"


@pytest.fixture(scope="session")
def authors_files(shared_data, golden_folder, tmp_path_factory):
    """Each network's weights, in the container that its authors use."""
    folder = tmp_path_factory.mktemp("authors")

    def state(name, prefix=""):
        with np.load(golden_folder / f"{name}_state.npz") as arrays:
            return {prefix + key: torch.from_numpy(arrays[key]) for key in arrays}

    run = {"epoch": 7, "best_acc": np.float64(0.5), "optimizer": {"state": {}}}
    torch.save({"state_dict": state("oanet"), **run}, folder / "model_best.pth")
    torch.save({"state_dict": state("clnet", "module."), **run}, folder / "clnet_yfcc_sift.pth")
    torch.save(state("dfe"), folder / "tanksandtemples_model.pt")
    return {
        "cne": golden_folder / "cne_tf" / "models-best",
        "acne": golden_folder / "acne_tf",
        "ng": shared_data / "weights" / "weights_e2e_F_rs_r1.00_.net",
        "ars_magsac": shared_data / "weights" / "ars_magsac_F.net",
        "oanet": folder / "model_best.pth",
        "clnet": folder / "clnet_yfcc_sift.pth",
        "dfe": folder / "tanksandtemples_model.pt",
    }
