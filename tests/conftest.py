import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # test processes run side by side
os.environ.setdefault("SCHATTEN_THREADS", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from tests.support.postgres import PROGRAMS, Postgres
from tests.support.processes import Service

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def session_service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture(scope="module")
def service(session_service):
    """The shared service. Each test file finds it empty, whichever files ran before in the same process."""
    yield session_service
    for _ in range(2):  # a reference can be deleted only after the matrix that names it
        for matrix in session_service.client.matrices():
            session_service.http.delete(f"/v1/matrices/{matrix['name']}")
    assert session_service.client.matrices() == []


@pytest.fixture(scope="session")
def postgres():
    if not PROGRAMS:
        pytest.skip("PostgreSQL is not installed")
    with Postgres(fsync="off") as server:
        yield server


@pytest.fixture(params=["directory", pytest.param("postgres", marks=pytest.mark.slow)])
def new_store(request, tmp_path):
    """Runs a test on both stores. Each call gives the place of an empty one."""
    if request.param == "postgres":
        return request.getfixturevalue("postgres").new_database
    return lambda: Path(tempfile.mkdtemp(dir=tmp_path))


@pytest.fixture
def rng():
    return np.random.default_rng(0)
