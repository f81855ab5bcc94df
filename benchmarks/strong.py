"""Accuracy on graphs whose weights are all strong: `python -m benchmarks.strong [REPETITIONS]`."""

import sys

import numpy as np
import pandas as pd

import cyclicdist as cd
from benchmarks.moments import draw_moments
from cyclicdist.core.estimation.calibration import calibration
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import make_estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.resources import one_blas_thread

P, N = 12, 20_000
SETTINGS = {
    "binary": (cd.make_design("binary", P), "paper"),
    "single-node": (cd.make_design("single", P), "paper"),
    "knockouts": (cd.make_design([[], *([j] for j in range(P))], P), "knockouts"),
}


def strong_graph(p: int, seed: int) -> np.ndarray:
    """Two causes each, with weights of 0.5 to 0.9 in size, and a spectral radius under 0.95."""
    rng = np.random.default_rng(seed)
    while True:
        signs = np.sign(cd.random_graph("regular", p, 2, seed=int(rng.integers(10**6))))
        B = signs * rng.uniform(0.5, 0.9, (p, p))
        if abs(np.linalg.eigvals(B)).max() < 0.95:
            return B


def repetition(design: cd.Design, scenario: str, seed: int) -> dict[str, float]:
    B = strong_graph(P, seed)
    data = Data(draw_moments(B, design, N, seed, mode="wishart", scenario=scenario)[0])
    llc, heavy, searched, posterior = (
        make_estimator(name, data, options).estimate()
        for name, options in (
            ("llc", Options()),
            ("unconstr", Options(lam=5)),
            ("adaptive", Options()),
            ("adaptive", Options(tuning="theory")),
        )
    )
    return {
        "llc covers": calibration(llc, B)["coverage"],
        "unconstr at λ = 5 covers": calibration(heavy, B)["coverage"],
        "and warns": float(bool(heavy.describe().warnings)),
        "adaptive covers": calibration(searched, B)["coverage"],
        "its error, over that with no search": ((searched.B - B) ** 2).sum() / ((posterior.B - B) ** 2).sum(),
    }


@one_blas_thread()
def main(repetitions: int = 32) -> None:
    for name, setting in SETTINGS.items():
        table = pd.DataFrame([repetition(*setting, seed) for seed in range(repetitions)])
        print(name, table.mean().round(3).to_string(), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
