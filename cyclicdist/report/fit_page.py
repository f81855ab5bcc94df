"""report.html: one file, with its data, styles and scripts inside."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.fitting.variables import aligned
from cyclicdist.report.answers import Answers
from cyclicdist.report.gaps import EXPLANATION, gap_table
from cyclicdist.report.guides import CLEAR_FROM
from cyclicdist.report.output import render
from cyclicdist.report.page_data import page_data

_SCRIPTS = ("common", "table", "chart", "guides", "responses", "evidence", "drawing", "network", "main")
_MOST_GAPS = 200


def fit_page(answers: Answers) -> bytes:
    fit, folder = answers.fit, files("cyclicdist.report") / "scripts"
    script = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    return render(
        "fit.html",
        answers=answers,
        attrs=fit.attrs,
        data=page_data(answers),
        script=script,
        # The browser runs only the script with this hash, whatever else may get into the page.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        clear_from=CLEAR_FROM,
        gaps=gap_table(aligned(fit)["intervened"].values, fit["effect"].values.tolist()),
        gaps_explained=EXPLANATION,
        most_gaps=_MOST_GAPS,
        details=_details(fit),
    )


def _details(fit: xr.Dataset) -> dict[str, Any]:
    numbers = {"λ": fit["lam"], "radius": fit["radius"], "spectral radius": fit["spectral_radius"]}
    return {
        **{key: fit.attrs.get(key) for key in ("estimator", "noise", "solver", "tuning")},
        **{name: f"{float(value):.4g}" for name, value in numbers.items() if np.isfinite(value)},
        "feedback": "stable" if fit["stable"] else "not stable",
        "iterations": f"{int(fit['iterations'])} ({'converged' if fit['converged'] else 'not converged'})",
    }
