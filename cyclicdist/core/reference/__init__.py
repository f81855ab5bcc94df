"""The paper's own solvers, from its section 4 and appendix B."""
