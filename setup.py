"""What pyproject.toml cannot say: find the packages, and install conf/ as one more inside thmm_torch."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["thmm_torch*"]), "thmm_torch.conf"],
    package_dir={"thmm_torch.conf": "conf"},
)
