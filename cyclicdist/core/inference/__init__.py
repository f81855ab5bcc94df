"""What follows from an estimate: uncertainty, checks and predictions."""
