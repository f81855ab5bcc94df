"""responses.csv: the table of `responses`, written several times as fast as pandas would."""

import xarray as xr

from cyclicdist.fitting.responses import response_table
from cyclicdist.report.output import encode_csv, inert

MOST_RESPONSES = 1_048_575  # with the header, all that a spreadsheet holds
_BLOCK = 50_000


def responses_csv(fit: xr.Dataset) -> bytes:
    """The most certain responses of a fit `with_all_variables`, the most certain first."""
    fields = {dim: list(map(_field, fit[dim].values)) for dim in ("intervention", "variable")}
    table = response_table(fit.assign_coords(fields), MOST_RESPONSES)
    parts = [",".join(table.columns) + "\r\n"]
    for start in range(0, len(table), _BLOCK):
        cells = table.iloc[start : start + _BLOCK].to_numpy()
        parts.append("%s,%s,%.6g,%.4g,%.4g\r\n" * len(cells) % tuple(cells.ravel().tolist()))
    return encode_csv("".join(parts))


def _field(name: object) -> str:
    text = str(inert(name))
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text
