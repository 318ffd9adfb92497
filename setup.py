"""The one thing that pyproject.toml cannot say: `configs/` is installed inside the package."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["hebtorch*"]), "hebtorch.configs"],
    package_dir={"hebtorch.configs": "configs"},
)
