"""Simulation studies: from a spec, through cells, to a results dataset."""
