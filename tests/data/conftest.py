import h5py
import numpy as np
import pytest

from hebtorch.data.synthetic_case import make_case


@pytest.fixture(scope="session")
def items():
    return [make_case(seed, matches=80 + 20 * seed, inliers=30) for seed in range(5)]


@pytest.fixture
def write_plainly(items):
    """Write the items with h5py alone, as HEB's authors did. ``change`` may edit the tables."""

    def write(path, change=None, file_options=None, **storage):
        tables = {}
        for item in items:
            name = item["name"]
            tables[f"corr_{name}"] = np.column_stack([item["matches"].double(), item["inliers"]])
            tables[f"pose_{name}"], tables[f"hom_{name}"] = item["pose"].numpy(), item["H"].numpy()
            for side in "12":
                image = item[f"image{side}"]
                tables[f"K_{image}"] = item[f"K{side}"].numpy()
                tables[f"size_{image}"] = item[f"size{side}"].double().numpy()[:, None]
        if change:
            change(tables)
        path.parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(path, "w", **(file_options or {})) as file:
            for key, table in tables.items():
                if isinstance(table, np.ndarray):
                    file.create_dataset(key, data=table, **storage)
                else:
                    file[key] = table
        return path

    return write
