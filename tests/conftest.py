import os
from pathlib import Path

import pytest
from hypothesis import settings

# The workers of `-n auto` already use every core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def beside_the_checkout(name):
    folder = Path(__file__).parents[2] / "shared" / name
    if not folder.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"{folder} is missing")
        pytest.skip(f"there is no {folder}")
    return folder


@pytest.fixture(scope="session")
def measured_data():
    """Public measured data from other labs, read in place."""
    return beside_the_checkout("data")


@pytest.fixture(scope="session")
def cases():
    """Small synthetic files in the layouts that labs save."""
    return beside_the_checkout("cases")


@pytest.fixture(scope="session")
def samples():
    """Simulated samples unlike the paper's: a station and a config of design values each."""
    return beside_the_checkout("samples")
