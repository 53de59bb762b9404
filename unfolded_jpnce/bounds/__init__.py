"""Yardsticks, which know the true channel or its covariance."""
