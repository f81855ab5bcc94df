"""FCS files that are written byte by byte, and FlowJo's tables."""

import numpy as np
import pandas as pd
import pytest

import cyclicdist as cd

pytestmark = pytest.mark.filterwarnings("error")

TRUE = np.random.default_rng(0).integers(1, 900, (20, 3)).astype(float)
SPILL = np.array([[1, 0.3, 0], [0.1, 1, 0.2], [0, 0, 1]])
NUMBERS = ",".join(map(str, SPILL.ravel()))
MATRIX = f"3,FL1-A,FL2-A,FL3-A,{NUMBERS}"


def fcs(data, p=3, bits=32, padding=0, longer=0, **keywords):
    """The bytes of a data set. Keywords are given without their $."""
    data += bytes(padding)
    keywords = {"BYTEORD": "1,2,3,4", "DATATYPE": "F", "MODE": "L", "PAR": p, "TOT": 20} | keywords
    for i, size in enumerate(np.broadcast_to(bits, p), 1):
        keywords = {f"P{i}N": f"FL{i}-A", f"P{i}B": size, f"P{i}E": "0,0", f"P{i}R": 1024} | keywords
    span = 1000, 999 + len(data) + longer
    keywords = {"BEGINDATA": span[0], "ENDDATA": span[1]} | keywords
    text = "/" + "".join(f"${key}/{str(value).replace('/', '//')}/" for key, value in keywords.items())
    offsets = "".join(f"{offset:8}" for offset in (58, 57 + len(text), *span, 0, 0))
    return f"FCS3.1    {offsets}{text}".encode().ljust(1000) + data


def floats(values=TRUE, kind="<f4"):
    return values.astype(kind).tobytes()


def integers(order, values=TRUE):
    """With the bytes of each value in this order of significance."""
    return values.astype("<u4").view(np.uint8).reshape(-1, 4)[:, order].tobytes()


def read(tmp_path, content, **options):
    (tmp_path / "a.fcs").write_bytes(content)
    samples = cd.read(tmp_path / "a.fcs", [[], [0]] * 10, **options)
    return samples["X"].values, " ".join(samples.attrs["notes"])


FILES = {
    "big-endian": fcs(floats(kind=">f4"), BYTEORD="4,3,2,1"),
    "doubles": fcs(floats(kind=">f8"), bits=64, BYTEORD="4,3,2,1", DATATYPE="D"),
    "swapped words": fcs(integers([2, 3, 0, 1]), DATATYPE="I", BYTEORD="3,4,1,2"),
    "24 bits": fcs(integers([2, 1, 0]), bits=24, DATATYPE="I", BYTEORD="4,3,2,1"),
    "mixed widths": fcs(
        np.rec.fromarrays(TRUE.T, formats="<u2,<u4,<u2").tobytes(), bits=[16, 32, 16], DATATYPE="I"
    ),
    "flags above the range": fcs(integers([0, 1], TRUE + 2**15), bits=16, DATATYPE="I", BYTEORD="1,2"),
    "gain": fcs(floats(TRUE * [1, 4, 1]), P2G=4),
    "padding": fcs(floats(), padding=120),
    "an end too high": fcs(floats(), longer=1),
    "an end too low": fcs(floats(), longer=-1),
    "spillover": fcs(floats(TRUE @ SPILL), SPILLOVER=MATRIX),
    "another order": fcs(floats(TRUE @ SPILL), SPILL="3,FL2-A,FL1-A,3,1,0.1,0.2,0.3,1,0,0,0,1"),
    "other punctuation": fcs(floats(TRUE @ SPILL), P3N="PE_Cy7-A", SPILLOVER=MATRIX.replace("FL3", "PE/Cy7")),
    "no names": fcs(floats(TRUE @ SPILL), COMP=f"3,{NUMBERS}"),
    "marked as changed": fcs(floats(), SPILLOVER=MATRIX, ORIGINALITY="DataModified"),
    "named as compensated": fcs(floats(), SPILLOVER=MATRIX, P1N="Comp-FL1-A"),
    "a matrix cut short": fcs(floats(), SPILLOVER="3,FL1-A,FL2-A,FL3-A"),
}


@pytest.mark.parametrize("name", FILES)
def test_values_are_the_true_ones_and_compensation_is_accounted_for(name, tmp_path):
    values, notes = read(tmp_path, FILES[name])
    np.testing.assert_allclose(values, TRUE, atol=1e-3)
    assert "compensate" in notes and "raw counts" not in notes


@pytest.mark.usefixtures("small_blocks")
def test_events_are_read_in_place_a_block_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("cyclicdist.readers.table.CHUNK_BYTES", 200)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "no such folder"))
    np.testing.assert_allclose(read(tmp_path, FILES["spillover"])[0], TRUE, atol=1e-3)


def test_logarithmic_channels_and_a_second_data_set(tmp_path):
    first = fcs(integers([0, 1]), bits=16, DATATYPE="I", BYTEORD="1,2", P1E="4,0", P2E="3,0.1", NEXTDATA=2000)
    values, notes = read(tmp_path, content := first.ljust(2000) + fcs(floats(2 * TRUE)))
    np.testing.assert_allclose(values[:, :2], [1, 0.1] * 10 ** ([4, 3] * TRUE[:, :2] / 1024))
    assert "2 data sets" in notes
    np.testing.assert_array_equal(read(tmp_path, content, layer="2")[0], 2 * TRUE)


def test_compensation_has_a_switch_and_names_a_channel_that_is_gone(tmp_path):
    np.testing.assert_allclose(
        read(tmp_path, FILES["spillover"], compensate=False)[0], TRUE @ SPILL, atol=1e-3
    )
    unmixed = read(tmp_path, FILES["marked as changed"], compensate=True)[0]
    np.testing.assert_allclose(unmixed @ SPILL, TRUE, atol=1e-3)
    values, notes = read(tmp_path, fcs(floats((TRUE @ SPILL)[:, :2]), p=2, SPILLOVER=MATRIX))
    np.testing.assert_allclose(values, TRUE[:, :2], atol=1e-3)
    assert "lacks 'FL3-A'" in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (fcs(floats(), TOT=21), "too short for its 21 events"),
        (fcs(floats())[:-9], "too short"),
        (fcs(floats(), padding=8, BEGINDATA=1004), "offsets disagree"),
        (fcs(floats(), bits=16, DATATYPE="I", BYTEORD="3,4,1,2"), "byte order"),
        (fcs(floats(), bits=10, DATATYPE="I"), "whole bytes"),
        (fcs(floats(), MODE="C"), "histograms"),
        (fcs(floats(), PAR=4), r"lacks the keyword '\$P4B'"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_refused_in_our_own_words(content, message, tmp_path):
    with pytest.raises(cd.InputError, match=message):
        read(tmp_path, content)


def test_flowjos_table_reads_as_its_fcs_file(tmp_path):
    markers = {"P1S": "pERK", "P2S": "pAKT", "P3N": "Time"}
    (tmp_path / "a.fcs").write_bytes(fcs(floats(), **markers))
    names = ["Comp-FL1-A :: pERK", "Comp-FL2-A :: pAKT", "Time"]
    pd.DataFrame(TRUE, columns=names).assign(**{"FL1-A :: pERK": 7.0}).to_csv(tmp_path / "a.csv", index=False)
    expected = cd.read(tmp_path / "a.fcs", ["", "pERK"] * 10)
    for target in ("pERK", names[0]):
        assert cd.read(tmp_path / "a.csv", ["", target] * 10).equals(expected)


@pytest.mark.slow
def test_real_files_are_read_as_another_library_reads_them(shared):
    flowio, folder = pytest.importorskip("flowio"), shared / "data/formats"
    with pytest.warns(UserWarning, match="offset"):
        theirs = flowio.read_multiple_data_sets(str(folder / "coulter.lmd"), ignore_offset_error=True)[
            0
        ].as_array()
    np.testing.assert_allclose(cd.read([folder / "coulter.lmd"], [[]])["X"], theirs)
    assert cd.read([folder / "Cytek_xP5.fcs"], [[]])["X"].shape == (23126, 7)
