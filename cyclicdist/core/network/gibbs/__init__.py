"""The compiled steps of the Gibbs sampler. `nodes.py` takes a node through them in turn."""
