import pytest
from private_hosts import obstacle
from private_slurm import private_cluster
from slurm_jobs import ENSEMBLE, JOB, logs


@pytest.fixture(scope="session")
def running_cluster():
    with private_cluster(several=obstacle() is None) as running:
        yield running


@pytest.fixture
def cluster(running_cluster):
    """With three nodes where namespaces are allowed, and otherwise with one."""
    yield running_cluster
    running_cluster.restore()


@pytest.fixture
def hosts(cluster):
    return cluster.hosts or pytest.skip(f"this needs several nodes, and {obstacle()}")


@pytest.fixture
def nodes(cluster):
    """The option for two, if there are two."""
    return f"--nodes={min(cluster.nodes, 2)}"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "ensemble.toml").write_text(ENSEMBLE)
    yield tmp_path
    print(logs(tmp_path))  # Shown if the test has failed.
