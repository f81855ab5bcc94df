"""Rows, columns and values that are not what they seem."""
