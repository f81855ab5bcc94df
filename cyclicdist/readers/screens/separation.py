"""What to tell the user when the effects of the covariates are hard to separate from those of the targets."""

import numpy as np

from cyclicdist.core.arrays import Bools
from cyclicdist.errors import InputError
from cyclicdist.readers.options import Options, counted, listing, option
from cyclicdist.readers.screens.adjustment import Adjustment

_WORST_INFLATION = 20  # past this, an adjusted shift is mostly the adjustment's error


def judge_separation(
    found: Adjustment, covariates: list[str], targets: np.ndarray, sizes: np.ndarray, options: Options
) -> Bools:
    """The `targets` that must be left out, with `sizes` rows each. If that is half of them, it refuses."""
    names = listing(covariates)
    inseparable = found.confounded | (found.inflation > _WORST_INFLATION)
    if inseparable.any():
        cause = (
            f"The effect of {names} cannot be separated from that of "
            f"{listing(targets[inseparable].tolist())}, whose rows share too little of it with the controls "
            "or with other targets."
        )
        if 2 * inseparable.sum() >= len(targets) - 1:
            raise InputError(
                f"{cause} These data cannot tell a shift from a difference in {names}. If you know that "
                f"there is none, leave it out of {option('covariates')}."
            )
        options.note(f"{cause} Dropped their {counted(int(sizes[inseparable].sum()), 'row')}.")
    if found.between:
        options.note(
            f"Some of {names} hardly varies within experiments, so its effect was learned by comparing those "
            "with the same targets, controls included."
        )
    if (loose := (found.inflation > 1) & ~inseparable).any():
        options.note(
            f"Few rows tell the effect of {names} from that of {listing(targets[loose].tolist())}, so their "
            f"shifts are up to {np.sqrt(1 + found.inflation[loose].max()):.1f} times less precise."
        )
    return inseparable
