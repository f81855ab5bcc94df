"""`adaptive`, tuned from the data, against oracle-tuned `loc` on the same samples; and its calibration.

`python -m benchmarks.accuracy RUNS` keeps the runs in RUNS, and resumes them.
"""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

import cyclicdist as cd
from cyclicdist.cluster.connect import connect
from cyclicdist.core.estimation.calibration import CALIBRATION

PUBLISHED = {"repetitions": 32, "samples": "stream", "n": 10_000, "p": 64, "d": 4}
SETTINGS: dict[str, dict[str, Any]] = {
    "p36": {"p": 36},
    "p64": {},
    "n128000": {"p": 39, "d": 3, "n": 128_000},
    "cliques": {"graph": "cliques"},
    "n2000": {"n": 2000},
    "single": {"design": "single"},
    "eta0.1": {"eta": 0.1},
}
CONTENDERS: dict[str, dict[str, Any]] = {
    "loc": {"estimators": ["loc"], "tuning": "oracle"},
    "unit": {"estimators": ["adaptive"], "tuning": "auto"},
    "free": {"estimators": ["adaptive"], "tuning": "auto", "noise": "free", "inference": True},
}


def main(runs: Path) -> None:
    rows = {}
    with connect() as client:
        for name, setting in SETTINGS.items():
            loc, unit, free = (
                cd.run(PUBLISHED | setting | options, runs / f"{name}-{label}", client, progress=False)
                .drop_vars(["status", "reason"])
                .mean()
                for label, options in CONTENDERS.items()
            )
            ratios = {
                "loc's error": loc["error"],
                "unit / loc": unit["error"] / loc["error"],
                "unit / floor": unit["error"] / unit["known_support_bound"],
                "free / unit": free["error"] / unit["error"],
                "converged": (unit["converged"] + free["converged"]) / 2,
            }
            rows[name] = {
                key: float(value) for key, value in (ratios | dict(free[list(CALIBRATION)])).items()
            }
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
