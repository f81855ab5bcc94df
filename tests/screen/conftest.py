import numpy as np
import pandas as pd
import pytest

import cyclicdist as cd
from cyclicdist.core.network.chain import Chain, Problem
from cyclicdist.core.network.covariance import CovarianceHints
from cyclicdist.core.network.gibbs.state import FORBIDDEN, FREE
from cyclicdist.core.network.prior import showing_prior
from cyclicdist.core.network.profiles import Profiles

GENES = list("ABCDEF")
EDGES = {("A", "B"): 0.7, ("B", "C"): 0.6, ("C", "A"): -0.5, ("D", "E"): 0.6}


@pytest.fixture(scope="session")
def six_edges():
    return EDGES


@pytest.fixture(scope="session")
def six_genes():
    """Makes a table of a loop A → B → C → A, an edge D → E and a lone F. Guides are soft unless `hard`."""

    def make(targets=GENES, guides=3, controls=6, cells=150, loadings=None, edges=EDGES, hard=False, seed=0):
        rng, B = np.random.default_rng(seed), np.zeros((6, 6))
        for (cause, effect), weight in edges.items():
            B[GENES.index(effect), GENES.index(cause)] = weight
        tables = []
        for number, target in enumerate(["control"] * controls + np.repeat(list(targets), guides).tolist()):
            noise = rng.normal(size=(cells, 6)) + np.outer(rng.normal(size=cells), loadings or np.zeros(6))
            targeted = np.array(GENES) == target
            if hard:
                noise[:, targeted] = 0.3 * rng.normal(size=(cells, targeted.sum()))
            system = np.eye(6) - B * ~(hard & targeted)[:, None]
            X = np.linalg.solve(system, (noise - rng.uniform(2, 3) * targeted).T).T
            tables.append(pd.DataFrame(X, columns=GENES).assign(target=target, guide=f"g{number}"))
        return pd.concat(tables, ignore_index=True)

    return make


@pytest.fixture(scope="session")
def listed():
    return lambda fit, fdr=0.05: cd.edges(fit, fdr).set_index(["cause", "effect"])["weight"].to_dict()


@pytest.fixture(scope="session")
def screen():
    """Makes (B, samples) for a simulated screen with three guides for each gene."""

    def make(scenario, p=24, d=2, seed=0, guides=3, controls=12, cells=120, **design_options):
        rng = np.random.default_rng(seed)
        B = (rng.random((p, p)) < d / p) * rng.uniform(0.2, 0.5, (p, p)) * rng.choice([-1, 1], (p, p))
        np.fill_diagonal(B, 0)
        design = cd.make_design("single", p, guides=guides, controls=controls, **design_options)
        return B, cd.simulate(B, design, cells * design.E, seed=seed, scenario=scenario)

    return make


def _chain_for(values, cov, allowed, weights=1.0, measured=None, baseline_weight=1e12):
    """Profile t targets node t, with a push of about −2. Only the `allowed` (effect, cause) may be edges."""
    n, T = values.shape
    own, measured = np.eye(n, T, dtype=bool), np.ones(n, bool) if measured is None else measured
    profiles = Profiles(
        values * measured[:, None],
        weights * np.ones(T),
        0 * values,
        np.ones(T),
        baseline_weight,
        own,
        np.where(own.any(axis=1), own.argmax(axis=1), -1),
        -2.0 * own,
        np.full(T, 4.0),
        True,
        own.any(axis=1),
        np.ones(n, bool),
    )
    knowledge, (precision, root), block = (
        np.full((n, n), FORBIDDEN, np.int8),
        np.zeros((2, n, n)),
        np.ix_(measured, measured),
    )
    knowledge[tuple(np.transpose(allowed))] = FREE
    precision[block], root[block] = np.linalg.inv(cov[block]), np.linalg.cholesky(cov[block])
    problem = Problem(
        profiles,
        precision,
        root,
        (root**2).sum(axis=1),
        np.zeros(n),
        knowledge,
        CovarianceHints(0 * knowledge),
    )
    chain = Chain(problem, 0, 0 * values)
    chain.prior.curvature, chain.prior.showing = 0.0, showing_prior(1e-30, 1e-30)
    chain.prior.admit_untargeted_causes()
    chain.prior.log_gains[:] = 0
    return chain


@pytest.fixture
def chain_for():
    return _chain_for
