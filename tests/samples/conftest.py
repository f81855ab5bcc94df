import pytest

import cyclicdist as cd


@pytest.fixture
def B():
    return cd.random_graph("regular", p=6, d=2, seed=0)


@pytest.fixture
def design():
    return cd.make_design([[0, 1], [2], [], [3, 4, 5]], p=6)


@pytest.fixture
def small_chunks(monkeypatch):
    """A hundred rows of six variables."""
    monkeypatch.setattr("cyclicdist.samples.dataset.CHUNK_BYTES", 4800)
