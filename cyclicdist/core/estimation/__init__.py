"""What every estimator is given, and what it gives back."""
