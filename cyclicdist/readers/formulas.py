"""Text that a spreadsheet would run as a formula. Our CSV files put an apostrophe before it."""

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
