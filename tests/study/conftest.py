import pytest

import cyclicdist as cd


@pytest.fixture
def spec():
    return {"n": 400, "p": [4, 6], "d": 2, "repetitions": 2, "estimators": ["llc"], "samples": "stream"}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def run(client, spec, out):
    """Runs the small spec, with some keys changed, on the threaded cluster."""

    def run(folder=out, own=None, **changes):
        return cd.run(spec | changes, folder, client, progress=False, **own or {})

    return run


@pytest.fixture
def computed(monkeypatch):
    """The cells that were fitted. The threaded cluster's workers live in this process."""
    from cyclicdist.study import task

    cells, fit = [], task._fit
    monkeypatch.setattr(
        task, "_fit", lambda context, cell, *rest: cells.append(cell) or fit(context, cell, *rest)
    )
    return cells
