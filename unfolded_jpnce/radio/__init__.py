"""From a stream of samples to aligned frames."""
