"""Forbidden and required edges."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.optimize import minimize

import cyclicdist as cd
from cyclicdist.cli.main import main
from cyclicdist.readers.knowledge import read_knowledge

NAMES = ["Raf", "Mek", "Erk", "p38"]
PAIRS = [("Raf", "Mek"), ("Erk", "Raf")]
MASK = np.array([[0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]], dtype=bool)
MODELS = [(name, noise) for name in ("llc", "loc", "unconstr", "adaptive") for noise in ("unit", "free")]
MODELS.append(("init", "unit"))


@pytest.fixture(scope="module")
def six(simulated):
    return simulated(6, n=12_000, folds=2)


@pytest.mark.filterwarnings("ignore:The residuals")
@pytest.mark.parametrize("tuning", ["auto", "cv"])
@pytest.mark.parametrize(("estimator", "noise"), MODELS)
def test_a_forbidden_edge_is_zero_and_untested_and_a_required_one_is_kept(six, estimator, noise, tuning):
    B, stats = six
    forbidden, required = abs(B) == abs(B).max(), (B == 0) & np.eye(6, k=2, dtype=bool)
    fit = cd.fit(stats, estimator, noise=noise, tuning=tuning, forbidden=forbidden, required=required)
    assert fit["converged"] and not fit["B"].values[forbidden].any()
    assert required.any() and fit["support"].values[required].all()
    assert np.array_equal(fit["q_value"].isnull(), forbidden | np.eye(6, dtype=bool))
    assert np.array_equal(fit["forbidden"], forbidden) and np.array_equal(fit["required"], required)


@pytest.mark.parametrize(("estimator", "lam"), [("unconstr", 50), ("adaptive", None), ("loc", None)])
def test_a_known_graph_gives_its_maximum_likelihood(six, estimator, lam):
    (B, stats), edges = six, six[0] != 0
    second = stats["cov"].values + np.einsum("ei,ej->eij", stats["means"], stats["means"])

    def loss(weights):
        candidate = np.zeros((6, 6))
        candidate[edges] = weights
        M = np.eye(6) - ~stats["intervened"].values[:, :, None] * candidate
        return np.vdot(M @ second, M) - 2 * np.linalg.slogdet(M)[1].sum()

    fit = cd.fit(stats, estimator, lam=lam, noise="unit", forbidden=~edges, required=edges)
    assert fit["B"].values[edges] == pytest.approx(minimize(loss, B[edges]).x, abs=1e-4)
    bound = cd.theory.known_support_bound(B, cd.make_design("binary", 6), 12_000)
    assert float((fit["standard_error"] ** 2).sum()) == pytest.approx(bound, rel=0.05)


@pytest.mark.parametrize(("estimator", "noise"), MODELS)
def test_a_lone_required_edge_survives_a_huge_penalty(estimator, noise):
    B, design = np.diag([0.0, 0.4], -1), cd.make_design("binary", 3)
    stats = cd.from_covariances(cd.covariances(B, design).values, design, 10**6)
    # init's penalty on the diagonal of Θ, and adaptive's temperature, shrink every entry at last.
    lam, shrunk = {"init": (1, 0.2), "adaptive": (0.5, 0.4)}.get(estimator, (100, 0.4))
    path = cd.fit_path(stats, estimator, [lam], noise=noise, required=[(1, 2)])
    assert path["B"].values[0] == pytest.approx(B * shrunk / 0.4, abs=1e-3)


def test_forbidding_the_untargeted_causes_determines_the_rest(simulated):
    _, stats = simulated(5, design="single", missing=1)
    fit = cd.fit(stats, "llc", forbidden=[(4, i) for i in range(4)])
    assert cd.fit(stats, "llc")["undetermined"].any() and not fit["undetermined"].any()


@pytest.mark.parametrize(
    "given",
    [
        PAIRS,
        set(PAIRS),
        np.array(PAIRS),
        [["raf", " MEK"], ["Erk", "Raf"], ["Erk", "Erk"]],
        MASK,
        MASK.tolist(),
        MASK * 1,
        xr.DataArray(MASK, {"effect": NAMES, "cause": NAMES}).T.isel(cause=[2, 0]),
        pd.DataFrame(MASK, NAMES, NAMES).iloc[::-1],
        pd.DataFrame(PAIRS, columns=["cause", "effect"]).iloc[:, ::-1],
    ],
)
def test_every_form_gives_the_same_mask(given):
    assert np.array_equal(read_knowledge(given, None, NAMES, len(NAMES))[0].forbidden, MASK)


@pytest.mark.parametrize(
    "text",
    [
        "Raf,Mek\nErk,Raf\n",
        "Raf -> Mek\nErk -> Raf\n",
        "target;source;why\nMek;Raf;a paper\nRaf;Erk;\n",
        "Raf\tMek\t1\nMek\tErk\t0\nErk\tRaf\t1\n",
        pd.DataFrame(MASK, NAMES, NAMES).to_csv(),
        pd.DataFrame(MASK * 1).to_csv(index=False, header=False),
    ],
)
def test_every_file_gives_the_same_mask(tmp_path, text):
    (tmp_path / "known.txt").write_text(text)
    assert np.array_equal(read_knowledge(None, tmp_path / "known.txt", NAMES, len(NAMES))[0].required, MASK)


@pytest.mark.parametrize(
    ("forbidden", "required", "cause"),
    [
        ([("Raf", "Mekk")], None, "forbidden: 'Mekk' is not a variable.*Did you mean 'Mek'"),
        (PAIRS, PAIRS[:1], "'Raf' → 'Mek' is both forbidden and required"),
        (None, [("Raf", "Raf")], "its own cause"),
        (("Raf", "Mek"), None, "Write one edge as"),
        ([("Raf", "Mek", "Erk")], None, "not a pair"),
        (MASK[:3, :3], None, "there are 4 variables"),
        (MASK * 0.5, None, "only true and false"),
        ("nowhere.csv", None, "does not exist"),
    ],
)
def test_bad_knowledge_names_its_cause(forbidden, required, cause):
    with pytest.raises(cd.InputError, match=cause):
        read_knowledge(forbidden, required, NAMES, len(NAMES))


@pytest.mark.parametrize("order", [1, -1])
def test_a_required_edge_stays_so_beside_a_group_that_holds_its_cause(order):
    edges, links = read_knowledge(None, [("Raf", "Erk"), ("Raf|Mek", "Erk")][::order], NAMES, len(NAMES))
    assert np.argwhere(edges.required).tolist() == [[2, 0]]
    assert np.argwhere(links.required).tolist() == [[2, 1]]


def test_the_papers_solvers_refuse_knowledge(six):
    with pytest.raises(cd.InputError, match='solver="fast"'):
        cd.fit(six[1], "loc", noise="unit", solver="reference", forbidden=[(0, 1)])


def test_the_flags_take_a_file_or_pairs(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 4)), columns=NAMES).assign(target=NAMES * 100)
    table.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "known.csv").write_text("cause,effect\nRaf,Mek\nErk,Raf\n")
    flags = ["--targets", "target", "--required", tmp_path / "known.csv", "--forbidden", "Mek,p38"]
    result = CliRunner().invoke(
        main, list(map(str, ["fit", tmp_path / "data.csv", "--out", tmp_path / "out", *flags]))
    )
    assert result.exit_code == 0, result.output
    fit = cd.load(tmp_path / "out/fit.zarr")
    assert np.array_equal(fit["required"], MASK) and fit["forbidden"].sel(cause="Mek", effect="p38")
