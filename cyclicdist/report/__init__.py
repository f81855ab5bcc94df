"""Figures, tables and HTML pages for studies and fits."""
