"""The public estimators, the baselines, and the result that they share."""
