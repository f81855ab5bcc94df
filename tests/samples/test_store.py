import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclicdist as cd
from benchmarks.moments import draw_moments
from cyclicdist.samples.draw import stored_bytes

pytestmark = [pytest.mark.usefixtures("small_chunks"), pytest.mark.filterwarnings("error")]


def files(folder):
    return {path: (path.stat().st_ino, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


def test_a_store_holds_the_unstored_numbers_and_opens_with_xarray(B, design, tmp_path):
    stored = cd.simulate(B, design, 1003, seed=1, store=tmp_path / "x.zarr")
    lazy, plain = cd.simulate(B, design, 1003, seed=1), xr.open_zarr(tmp_path / "x.zarr")
    assert len(stored["X"].chunks[0]) == 11
    for other in (lazy, plain):
        np.testing.assert_array_equal(other["X"], stored["X"])
        np.testing.assert_array_equal(other["intervened"], design.intervened)
        assert np.bincount(other["sample_experiment"]).tolist() == [251, 251, 251, 250]
    xr.testing.assert_allclose(cd.summarize(plain), cd.summarize(tmp_path / "x.zarr"))
    size = sum(len(content) for _, content in files(tmp_path).values())
    assert stored_bytes(1003, 6, 4) == pytest.approx(size, rel=0.05)


def test_named_samples_that_xarray_opened_can_be_analysed(tmp_path):
    B = pd.DataFrame([[0, 0, 0], [0.8, 0, 0], [0, 0.5, 0]], list("abc"), list("abc"))
    design = cd.make_design("single", 3, controls=2)
    stored = cd.simulate(B, design, 300, seed=0, scenario="screen", store=tmp_path)
    ours, plain = (cd.responses(x.sel(variable=["b", "c"])) for x in (stored, xr.open_zarr(tmp_path)))
    assert set(plain["target"]) == set("abc")
    pd.testing.assert_frame_equal(plain, ours)


def test_a_store_that_xarray_opened_is_read_again_with_its_targets_names_whole(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=["a", "b", "c", "CD4+"])
    cd.read(table.assign(target=["control", "a", "CD4+"] * 10), "target", store=tmp_path / "x.zarr")
    again = cd.read(xr.open_zarr(tmp_path / "x.zarr").drop_sel(variable="CD4+"), drop="b", keep_unknown=True)
    assert sorted(again["target"].values) == ["", "CD4+", "a"]


def test_a_client_and_a_url_give_the_same_samples(B, design, client, tmp_path):
    there = cd.simulate(B, design, 500, seed=1, store=tmp_path / "x.zarr", client=client)
    here = cd.simulate(B, design, 500, seed=1, store=f"memory://{tmp_path.name}/x.zarr")
    xr.testing.assert_equal(client.compute(cd.summarize(there)).result(), cd.summarize(here).compute())


@pytest.mark.parametrize("name", ["X/c.3.0", "sample_experiment/c.0", "intervened/c.0.0"])
@pytest.mark.parametrize("damage", ["delete", "truncate", "overwrite"])
def test_damage_is_refused_and_only_that_is_written_again(B, design, tmp_path, name, damage):
    cd.simulate(B, design, 1000, seed=1, store=tmp_path)
    before, file = files(tmp_path), tmp_path / name
    content = file.read_bytes()
    file.write_bytes(content[:-8] if damage == "truncate" else content[:8] + b"\1" * 8 + content[16:])
    if damage == "delete":
        file.unlink()
    with pytest.raises(cd.InputError, match=f"incomplete: {name}"):
        stats = cd.summarize(tmp_path)
        if damage == "overwrite":  # only reading a chunk can show that
            stats.compute()
    if damage == "delete":
        with pytest.raises(cd.InputError):
            cd.summarize(xr.open_zarr(tmp_path)).compute()
    cd.simulate(B, design, 1000, seed=1, store=tmp_path)
    after = files(tmp_path)
    assert all(after[path][1] == content for path, (_, content) in before.items())
    assert sum(after[path][0] != inode for path, (inode, _) in before.items()) <= 2


def test_changed_metadata_is_refused(B, design, tmp_path):
    cd.simulate(B, design, 1003, seed=1, store=tmp_path)
    root = tmp_path / "zarr.json"
    root.write_text(root.read_text().replace("[1003", "[1002"))
    with pytest.raises(cd.InputError, match="damaged"):
        cd.summarize(tmp_path)


def test_a_chunk_lost_after_opening_is_refused(B, design, tmp_path):
    stats = cd.summarize(cd.simulate(B, design, 1000, seed=1, store=tmp_path))
    (tmp_path / "X/c.9.0").unlink()
    with pytest.raises(cd.InputError, match="incomplete"):
        stats.compute()


def test_nothing_else_is_overwritten(B, design, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("mine")
    xr.Dataset({"a": ("x", [1])}).to_zarr(tmp_path / "foreign.zarr", consolidated=False)
    cd.simulate(B, design, 100, seed=1, store=tmp_path / "ours.zarr")
    before = files(tmp_path)
    for name in ("folder", "folder/thesis.tex", "foreign.zarr"):
        cause = "is a file" if name.endswith(".tex") else "not a cyclicdist samples store"
        with pytest.raises(cd.InputError, match=cause):
            cd.simulate(B, design, 100, seed=1, store=tmp_path / name)
    for effects, n, seed in ((B, 100, 2), (B, 101, 1), (B / 2, 100, 1), (B, 100, None)):
        with pytest.raises(cd.InputError, match="other samples"):
            cd.simulate(effects, design, n, seed=seed, store=tmp_path / "ours.zarr")
    assert files(tmp_path) == before


def test_a_newer_format_is_refused(B, design, tmp_path):
    cd.simulate(B, design, 100, seed=1, store=tmp_path)
    document = json.loads((tmp_path / "zarr.json").read_text())
    document["attributes"]["format_version"] += 1
    (tmp_path / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(cd.InputError, match="Upgrade"):
        cd.summarize(tmp_path)


def test_a_cell_gets_the_same_moments_streamed_stored_and_mended(B, design, tmp_path):
    def draw(mode):
        whole, folds = draw_moments(B, design, 1003, 1, mode=mode, folds=3, store=tmp_path)
        return np.array([moments.cov for moments in (whole, *folds)])

    streamed = draw("stream")
    assert not files(tmp_path)
    np.testing.assert_array_equal(draw("zarr"), streamed)
    before = files(tmp_path)
    np.testing.assert_array_equal(draw("zarr"), streamed)
    assert files(tmp_path) == before
    (tmp_path / "X/c.2.0").write_bytes(b"cut")
    np.testing.assert_array_equal(draw("zarr"), streamed)
    np.testing.assert_allclose(cd.summarize(tmp_path, folds=3)["fold_cov"], streamed[1:], atol=1e-12)


def test_raw_chunks_that_are_split_by_column_are_refused(B, design, tmp_path):
    cd.simulate(B, design, 100, seed=0, store=tmp_path)
    document = json.loads((tmp_path / "zarr.json").read_text())
    document["consolidated_metadata"]["metadata"]["X"]["chunk_grid"]["configuration"]["chunk_shape"][1] = 1
    (tmp_path / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(cd.InputError, match="rewritten by another program"):
        cd.summarize(tmp_path)


def test_a_store_of_numbered_variables_is_not_relabelled_by_named_ones(tmp_path):
    B, design = np.array([[0, 0], [0.8, 0]]), cd.make_design("single", 2, controls=2)
    cd.simulate(B, design, 200, seed=0, scenario="screen", store=tmp_path)
    before, named = files(tmp_path), pd.DataFrame(B, list("ab"), list("ab"))
    with pytest.raises(cd.InputError, match="other samples"):
        cd.simulate(named, design, 200, seed=0, scenario="screen", store=tmp_path)
    assert files(tmp_path) == before
