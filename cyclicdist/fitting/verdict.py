"""What a fit's checks on its own data found, in plain sentences."""

from typing import NamedTuple

import xarray as xr
from scipy.special import bdtrc, pdtrc

from cyclicdist.core.estimators.auto.assumptions import Check
from cyclicdist.core.network.links import USUAL_RATE
from cyclicdist.wording import counted

# A check fails if its figures are this unlikely for a list with twice the false share that it claims.
_UNLIKELY, _TOLERATED = 0.01, 2 * USUAL_RATE
_HEADLINES = {
    "failed": "This fit fails a check on its own data, so its lists may hold many false rows.",
    "passed": "This fit passes {} on its own data.",
    "untested": "This fit could not be checked on its own data.",
}


class Verdict(NamedTuple):
    outcome: str  # "failed" if any check did, "untested" if none could be made, and otherwise "passed"
    headline: str
    checks: list[Check]  # each one's `outcome` and `finding`, the failed ones first and the untested last


def verdict(fit: xr.Dataset) -> Verdict:
    """From the variables `check_*`, and the attribute `unchecked`, which says why any are absent."""
    figures = {str(k).removeprefix("check_"): fit[k].item() for k in fit if str(k).startswith("check_")}
    checks = [Check("untested", why) for why in fit.attrs.get("unchecked", ())]
    if "mock_targets" in figures:
        checks.append(_of_controls(figures))
    halves = fit.attrs.get("halves")
    if listed := figures.get("half_links"):
        # A false link's sign is reversed in the other half every second time.
        fails = bdtrc(figures["reversed_links"] - 1, listed, _TOLERATED / 2) < _UNLIKELY
        finding = (
            f"Each half of the {halves} was fitted alone. Of the {counted(listed, 'link')} on the two lists "
            f"together, the other half finds {figures['recurring_links']:,}, and shows the opposite sign for "
            f"{figures['reversed_links']:,}. Pass mark: not clearly over {_TOLERATED / 2:.0%} opposite."
        )
        checks.append(Check("failed" if fails else "passed", finding))
    if "error" in figures:
        finding = (
            f"One half of the {halves} predicts the other's responses: prediction error "
            f"{figures['error']:.2f} (lower is better: guessing no change scores 1, and the average response "
            f"{figures['error_of_mean']:.2f}). Pass mark: under 1."
        )
        checks.append(Check("failed" if figures["error"] >= 1 else "passed", finding))
    checks = checks or [Check("untested", "It was made before fits checked themselves: fit again.")]
    checks.sort(key=lambda check: list(_HEADLINES).index(check.outcome))
    passed = counted(sum(check.outcome == "passed" for check in checks), "check")
    headline = _HEADLINES[checks[0].outcome].format(passed)
    if (checks[0].outcome, checks[-1].outcome) == ("passed", "untested"):
        headline += " Others could not be made."
    return Verdict(checks[0].outcome, headline, checks)


def _of_controls(figures: dict[str, int]) -> Check:
    mocks, targets = figures["mock_targets"], figures["targets"]
    kinds = [kind for kind in ("responses", "links") if f"mock_{kind}" in figures]
    tolerated = {kind: _TOLERATED * max(figures[kind], 1) * mocks / targets for kind in kinds}
    fails = any(
        figures[f"mock_{k}"] and pdtrc(figures[f"mock_{k}"] - 1, tolerated[k]) < _UNLIKELY for k in kinds
    )
    false, real = (
        " and ".join(counted(figures[prefix + kind], kind[:-1]) for kind in kinds) for prefix in ("mock_", "")
    )
    finding = (
        f"Controls, relabelled as {counted(mocks, 'target')}, get {false}; "
        f"the screen has {real} for {counted(targets, 'target')}. "
        f"Pass mark: not clearly over {_TOLERATED:.0%} as many per target."
    )
    return Check("failed" if fails else "passed", finding)
