import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from helpers import EXAMPLE
from hypothesis import HealthCheck, settings

from edge.offline import compile_file

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def site():
    """The example feeder, compiled."""
    return compile_file(EXAMPLE / "site.yaml")
