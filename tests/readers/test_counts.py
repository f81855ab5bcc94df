"""Raw counts, and the choice of variables from a transcriptome."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cyclicdist as cd

pytestmark = pytest.mark.filterwarnings("error")


def draw(levels, folds, depths, cells, seed=0):
    """Counts for controls and then for targets 0, 1, ..., with (experiments, genes) fold changes."""
    rng = np.random.default_rng(seed)
    e = rng.permutation(np.repeat(np.arange(len(folds)), cells))
    depth = np.asarray(depths)[e] * rng.lognormal(0, 0.5, len(e))
    rates = depth[:, None] * levels * folds[e] * rng.gamma(10, 0.1, (len(e), len(levels)))
    return rng.poisson(rates), [k - 1 if k else "control" for k in e.tolist()]


def knockdowns(targets, p):
    return 1 - 0.9 * np.eye(targets + 1, p, -1)


def scores(samples):
    """(targets, variables): Welch's statistic against the controls."""
    by_experiment = pd.DataFrame(samples["X"].values).groupby(samples["sample_experiment"].values)
    means, variances = by_experiment.mean().to_numpy(), (by_experiment.sem() ** 2).to_numpy()
    return (means[1:] - means[0]) / np.sqrt(variances[1:] + variances[0])


@pytest.mark.parametrize("p", [6, 40])
@pytest.mark.parametrize("level", [1, 30])
def test_only_true_responses_show_when_an_abundant_gene_moves_and_depths_differ(p, level):
    levels = np.append(level * np.geomspace(0.5, 3, p - 1), 100 * level)
    folds = knockdowns(4, p)
    folds[1, -1], folds[2, -1] = 0.2, 5
    X, targets = draw(levels, folds, [1, 1, 1.5, 0.6, 1.6], cells=1000)
    z = scores(cd.read(X, targets, counts=True))
    assert np.abs(z[folds[1:] == 1]).max() < 4
    assert (z * np.sign(folds[1:] - 1))[folds[1:] != 1].min() > 8


def test_depth_comes_from_all_the_columns_in_any_form(tmp_path):
    X, targets = draw(np.geomspace(0.2, 50, 30), knockdowns(2, 30), [1, 2, 1], cells=100)
    expected = cd.read(X, targets, counts=True)["X"].values[:, [4, 0, 1]]
    for form in (X.astype(np.float32), sparse.csr_array(X), da.from_array(X, chunks=(70, 7))):
        np.testing.assert_allclose(cd.read(form, targets, counts=True, columns=[4, 0, 1])["X"], expected)


def test_raw_counts_are_noticed_and_other_values_are_not_taken_for_them(tmp_path):
    X, targets = draw(np.full(6, 3.0), knockdowns(2, 6), [1, 1, 1], cells=50)
    cd.read(X, targets, log1p=True, store=tmp_path / "x.zarr")
    stats = cd.summarize(tmp_path / "x.zarr")
    assert stats.attrs["raw_counts"] and "--counts" in stats.attrs["notes"][0]
    ratings = np.random.default_rng(0).integers(1, 6, X.shape)
    for samples in (
        cd.read(X, targets, counts=True),
        cd.read(np.log1p(X), targets),
        cd.read(ratings, targets),
    ):
        assert "raw_counts" not in samples.attrs
    for values in (np.log1p(X), X - 1):
        with pytest.raises(cd.InputError, match="needs raw counts"):
            cd.read(values, targets, counts=True)
    with pytest.raises(cd.InputError, match="'5' held fractions"):
        cd.read(X * [1, 1, 1, 1, 1, 1.001], targets, counts=True)


def test_top_finds_the_responses_and_its_other_choices_show_none(tmp_path):
    levels = np.append(np.full(10, 2.0), np.random.default_rng(0).lognormal(-1.5, 1.5, 2990))
    folds = knockdowns(6, 3000)
    folds[1, 6:8], folds[2, 8:10] = 0.2, 3
    X, targets = draw(levels, folds, np.ones(7), cells=100)
    samples = cd.read(sparse.csr_array(X), targets, counts=True, top=100, store=tmp_path / "x.zarr")
    assert samples["variable"].values[:10].tolist() == list(range(10)) and samples.sizes["variable"] == 106
    assert np.mean(scores(samples)[:, 10:] ** 2) < 1.3
    assert "4 that respond" in " ".join(samples.attrs["notes"])
    assert cd.summarize(tmp_path / "x.zarr").attrs["candidates"] == X.any(axis=0).sum()


def test_control_guides_agree_in_a_real_screen(shared):
    path = shared / "data/schraivogel2020/chr8.h5ad"
    samples = cd.read(path, "target", guides="guide", covariates="batch", counts=True, keep_unknown=True)
    stats = cd.summarize(samples).compute()
    controls = stats.isel(experiment=stats["target"].values == "")
    n, means = controls["counts"].values[:, None], controls["means"].values
    within = (n * np.einsum("eii->ei", controls["cov"])).sum(axis=0) / n.sum()
    between = (n * (means - (n * means).sum(axis=0) / n.sum()) ** 2).sum(axis=0) / (len(n) - 1)
    assert np.median(between / within) < 1.25
