import pytest


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    """Three processes for the tests of sharded tensors. They are slow to start, so are shared."""
    from .gloo import Job

    job = Job(tmp_path_factory.mktemp("gloo"))
    yield job
    job.close()
