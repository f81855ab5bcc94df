"""Columns and values that are not measurements."""

import numpy as np
import pandas as pd
import pytest

import cyclicdist as cd

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table():
    values = np.random.default_rng(0).normal(8, 1, (300, 4))
    return pd.DataFrame(values, columns=list("ABCD")).assign(t=["control", "A", "B"] * 100)


@pytest.mark.parametrize(
    ("value", "count", "options"),
    [(-999, 10, {}), (9999, 60, {"log": True}), (-9, 1, {}), (-1, 5, {}), (7872.0, 1, {}), (80.1, 2, {})],
)
def test_codes_and_slips_are_named_and_their_rows_dropped(table, value, count, options, monkeypatch):
    monkeypatch.setattr("cyclicdist.readers.table.CHUNK_BYTES", 4000)
    expected = cd.read(table[count:], "t", **options)["X"].values
    table.loc[: count - 1, "C"] = value
    samples = cd.read(table, "t", **options)
    np.testing.assert_array_equal(samples["X"], expected)
    assert f"{value:g}" in samples.attrs["notes"][0] and "'C'" in samples.attrs["notes"][0]
    assert f"of {300 - count} rows" in samples.attrs["notes"][-1]


def test_a_doubtful_value_is_named_and_kept(table):
    table.loc[7, "C"] = 33.5
    samples = cd.read(table, "t")
    assert samples.sizes["sample"] == 300 and "33.5" in samples.attrs["notes"][0]


def test_long_tails_and_large_responses_are_left_alone(table):
    table["C"] = np.exp(2 * (table["C"] - 8))
    table.loc[:5, "t"] = "D"
    table.loc[:5, ["D", "B"]] = -999, 5000.5
    samples = cd.read(table, "t")
    assert samples.sizes["sample"] == 300 and len(samples.attrs["notes"]) == 1


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("nCount_RNA", np.arange(300) % 17 + 0.5),
        ("percent.mt", np.arange(300) % 7 / 7),
        ("dose", [0, 2.5, 10] * 100),
        ("Plate", np.arange(300) % 4),
        ("serial", np.arange(300) ** 2),
        ("shuffled", np.arange(300) * 7 % 300),
    ],
)
def test_columns_that_describe_the_rows_are_left_out_unless_asked_for(table, name, values):
    table[name] = values
    samples = cd.read(table, "t")
    assert samples["variable"].values.tolist() == list("ABCD") and repr(name) in samples.attrs["notes"][0]
    assert cd.read(table, "t", columns=["A", "B", name]).sizes["variable"] == 3


def test_a_setting_that_is_a_target_stays_and_odd_whole_numbers_are_named(table):
    table = table.assign(
        A=1.0 + (table["t"] == "A"), phase=np.arange(300) % 4, E=table["C"] ** 2, F=table["D"] ** 2
    )
    samples = cd.read(table, "t")
    assert samples.sizes["variable"] == 7 and "'phase' held only whole numbers" in samples.attrs["notes"][0]


def test_an_index_in_parquet_is_no_variable(frame, check, tmp_path):
    frame.set_axis(pd.Index(np.arange(60) * 7 % 61, name="event")).to_parquet(tmp_path / "data.parquet")
    assert "'event'" in check(cd.read(tmp_path / "data.parquet", "target"))[0]
