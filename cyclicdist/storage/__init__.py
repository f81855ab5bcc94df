"""Where stores lie, how they are written safely, and the format mark that each one carries."""
