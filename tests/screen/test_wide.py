"""Screens with too many variables for a covariance."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cyclicdist as cd
from cyclicdist.core.arrays import median_where
from cyclicdist.fitting.data import UserData
from cyclicdist.readers import arithmetic

anndata = pytest.importorskip("anndata")


def cells(p, targets=4, size=30):
    """Sparse counts, with three guides for each first gene, and two batches. G0 moves the last ten."""
    rng, guide = np.random.default_rng(0), np.tile(np.arange(3 * targets + 3), size)
    target, batch = guide // 3, rng.integers(2, size=len(guide))
    logs = (
        rng.normal(0, 0.7, p) + rng.normal(0, 0.3, (len(guide), 1)) + np.outer(batch, rng.normal(0, 0.2, p))
    )
    logs[:, :targets] += 2 - 2 * np.eye(targets + 1, targets)[target]
    logs[:, -10:] += 2 - 1.5 * (target == 0)[:, None]
    names = np.array([*(f"G{j}" for j in range(targets)), "control"], object)[target]
    obs = pd.DataFrame({"target": names, "guide": guide, "batch": batch}).rename(index=str)
    var = pd.DataFrame(index=[f"G{j}" for j in range(p)])
    return anndata.AnnData(sparse.csr_array(rng.poisson(np.exp(logs)).astype("f4")), obs, var)


@pytest.fixture(scope="module")
def wide():
    return cells(2600)


@pytest.mark.parametrize("options", [{"covariates": "batch"}, {"counts": False, "log1p": True}])
def test_the_readers_moments_are_those_of_the_final_values(wide, options):
    samples = cd.read(wide, "target", guides="guide", **options)
    groups = pd.DataFrame(samples["X"].values).groupby(samples["sample_experiment"].values)
    means, variances = groups.mean().to_numpy(), groups.var(ddof=0).to_numpy()
    known, again = (UserData(source).screen for source in (samples, samples.assign(X=samples["X"] + 1)))
    assert not known.has_covariance and not again.has_covariance
    assert np.allclose(known.means, means) and np.allclose(again.means, means + 1)
    assert np.allclose(known.each.variances.sum(axis=0), variances.sum(axis=0))
    assert np.allclose(again.each.variances, variances)
    assert np.isclose(known.each.variances, variances, rtol=0.05).mean() > 0.5


@pytest.mark.parametrize("options", [{"covariates": "batch"}, {"replicates": "guide", "counts": False}])
def test_sparse_rows_give_the_variance_between_samples_that_dense_ones_do(options):
    data = cells(40)
    found = cd.read(data, "target", **options)["replicate_variance"].values
    data.X = data.X.toarray()
    assert found == pytest.approx(cd.read(data, "target", **options)["replicate_variance"].values, rel=1e-4)


def test_a_relabelling_does_not_inherit_them(wide):
    samples = cd.read(wide, "target", guides="guide")
    turned = samples.assign_coords(sample_experiment=14 - samples["sample_experiment"])
    assert np.allclose(UserData(turned).screen.means, UserData(samples).screen.means[::-1])


@pytest.mark.slow
def test_a_transcriptome_needs_no_top_and_no_square_matrix(tmp_path):
    data = cells(20_000)
    tracemalloc.start()
    samples = cd.read(data, "target", guides="guide", covariates="batch", store=tmp_path / "s.zarr")
    stats = cd.summarize(samples).compute()
    tables = [cd.responses(source) for source in (samples, stats)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 and set(stats) == {"counts", "means", "variances", "intervened"}
    for table in tables:
        found = table.query("q_value < 0.01 and target != variable")
        assert set(found["target"]) == {"G0"} and set(found["variable"]) == set(data.var_names[-10:])
    with pytest.raises(cd.InputError, match="too wide"):
        cd.fit(stats, "adaptive")


@pytest.mark.parametrize("targets", [4, 30])
def test_narrowed_data_keep_the_shifts_and_errors_of_the_whole(targets):
    samples = cd.read(cells(60, targets), "target", guides="guide")
    whole, chosen = UserData(samples), np.array([55, 2, 0, 40])
    shifts, moments = whole.shifts.narrowed(chosen), whole.screen.narrowed(chosen)
    direct = UserData(samples.isel(variable=chosen))
    assert shifts.library.targets.shape[1] == 4 + targets - 2
    assert np.allclose(moments.within_variances, direct.screen.within_variances)
    assert np.allclose(moments.means, direct.screen.means)
    assert np.allclose(shifts.values, whole.shifts.values[:, chosen])
    assert not (shifts.agreement.hit_chances != whole.shifts.agreement.hit_chances[:, chosen]).nnz
    assert np.allclose(shifts.variances, whole.shifts.variances[:, chosen])


@pytest.mark.parametrize("dtype", ["f4", "f8", "u2"])
def test_the_sparse_kernels_agree_with_numpy(dtype):
    rng = np.random.default_rng(0)
    X = (rng.exponential(12, (9, 7)) * (rng.random((9, 7)) < 0.6)).astype(dtype)
    X[3], X[4] = 0, X[4].round()
    values, X, weights = sparse.csr_array(X), X.astype(float), rng.random(7)
    left, omitted = rng.random((9, 3)) * (rng.random((9, 3)) < 0.5), rng.random((9, 7)) < 0.3
    assert np.array_equal(arithmetic.take_columns(values, np.array([5, 0, 2])).toarray(), X[:, [5, 0, 2]])
    assert np.allclose(
        arithmetic.row_sums(values, weights, sparse.csr_array(omitted)), X * ~omitted @ weights
    )
    for power in (1, 2):
        arithmetic.add_products(total := np.ones((3, 7)), sparse.csr_array(left), values, power == 2)
        assert np.allclose(total, 1 + left.T @ X**power)


def test_a_median_of_some_values():
    rng = np.random.default_rng(0)
    values, used = rng.normal(size=(6, 20_000)), rng.random((6, 20_000)) < 0.5
    assert np.allclose(
        median_where(values, used, 7), np.ma.median(np.ma.array(values, mask=~used), 0).filled(7)
    )
