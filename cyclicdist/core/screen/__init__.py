"""What interventions did to the means, and the network that follows: the estimator `robust`."""
