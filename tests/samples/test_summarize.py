import tracemalloc

import dask
import numpy as np
import pytest

import cyclicdist as cd

pytestmark = pytest.mark.filterwarnings("error")


def test_nothing_is_computed_until_asked(B, design, tmp_path):
    cd.simulate(B, design, 500, seed=0, store=tmp_path)
    computes = []

    def counting(graph, keys, **options):
        computes.append(keys)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        stats = cd.summarize(tmp_path, folds=3)
        cd.summarize(cd.simulate(B, design, 500, seed=0) * 2)
        cd.precisions(B, design), cd.covariances(B, design), cd.likelihood_terms(B, stats)
        assert not computes
        stats.compute()
    assert len(computes) == 1


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    "change",
    [
        lambda samples: samples,
        lambda samples: samples.isel(sample=slice(100, None, 3)),
        lambda samples: samples.sel(variable=[4, 0, 2]),
        lambda samples: samples.isel(experiment=[3, 1]),
        lambda samples: np.exp(samples) + 1,
        lambda samples: samples.chunk(sample=170, variable=2).transpose(),
        lambda samples: samples.compute().isel(sample=np.random.default_rng(0).permutation(2000)),
    ],
)
def test_the_statistics_are_those_of_the_dataset_given(B, design, tmp_path, change):
    samples = change(cd.simulate(B, design, 2000, seed=0, store=tmp_path))
    stats = cd.summarize(samples).compute()
    X, labels = samples["X"].transpose("sample", "variable").values, samples["sample_experiment"].values
    for e in samples["experiment"].values:
        one, rows = stats.sel(experiment=e), X[labels == e]
        assert one["counts"] == len(rows)
        np.testing.assert_allclose(one["means"], rows.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(one["cov"], np.cov(rows.T, bias=True), atol=1e-10)
        np.testing.assert_array_equal(one["intervened"], design.intervened[e, samples["variable"]])


def test_memory_does_not_grow_with_n(B, design, monkeypatch):
    monkeypatch.setattr("cyclicdist.samples.dataset.CHUNK_BYTES", 1_000_000)

    def peak(n):
        stats = cd.summarize(cd.simulate(B, design, n, seed=0))
        tracemalloc.start()
        stats.compute(scheduler="synchronous")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1000)  # whatever the first computation imports would count against it
    assert peak(1_000_000) < 1.5 * peak(100_000)


def test_implied_matrices_and_terms_follow_their_definitions(B, design):
    stats = cd.summarize(cd.simulate(B, design, 400, seed=0, scenario="shifts"))
    found = (
        cd.precisions(B, design).values,
        cd.covariances(B, design).values,
        cd.likelihood_terms(B, stats).values,
    )
    for e, (precision, covariance, term) in enumerate(zip(*found, strict=True)):
        M = np.eye(6) - np.diag(~design.intervened[e]) @ B
        second = stats["cov"].values[e] + np.outer(stats["means"].values[e], stats["means"].values[e])
        np.testing.assert_allclose(precision, M.T @ M)
        np.testing.assert_allclose(covariance @ precision, np.eye(6), atol=1e-12)
        assert term == pytest.approx(np.trace(second @ precision) - np.log(np.linalg.det(precision)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda B, design: cd.simulate(B, design, 3), "too small"),
        (lambda B, design: cd.simulate(B[:3, :3], design, 30), "6 variables"),
        (lambda B, design: cd.simulate(B, design, 30, scenario="shift"), "'shifts'"),
        (lambda B, design: cd.simulate([[0, 1], [1, 0]], [[False, False]], 30), "singular"),
        (lambda B, design: cd.summarize(B), "through read"),
        (lambda B, design: cd.summarize("nowhere.zarr"), "no sample store"),
        (lambda B, design: cd.summarize(cd.simulate(B, design, 30), folds=1), "at least 2"),
        (lambda B, design: cd.summarize(cd.simulate(B, design, 30) * np.nan).compute(), "missing"),
    ],
)
def test_bad_input_is_named(B, design, call, message):
    with pytest.raises(cd.InputError, match=message):
        call(B, design)
