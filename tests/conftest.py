import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=int(os.environ.get("SUNAHEAD_TEST_EXAMPLES", 50)),
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which are not part of the project."""
    if not (folder := os.environ.get("SUNAHEAD_TEST_DATA")):
        pytest.skip("needs real recordings; set SUNAHEAD_TEST_DATA to their folder")
    return Path(folder)


@pytest.fixture
def mosquitto(tmp_path):
    """A running broker on a free loopback port; see support.mqtt."""
    from support.mqtt import Mosquitto

    with Mosquitto(tmp_path / "mosquitto") as broker:
        yield broker
