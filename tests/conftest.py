import pytest
from hypothesis import HealthCheck, settings

import ilacsim
from tests.support import TRIANGLE

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def triangle_run(tmp_path_factory):
    """A whole folder, which tests must not change."""
    return ilacsim.simulate(TRIANGLE, out=tmp_path_factory.mktemp("triangle") / "run")
