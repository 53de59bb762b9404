"""Training of the unfolded estimator with Lightning."""
