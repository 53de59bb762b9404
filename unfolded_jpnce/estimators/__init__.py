"""The loops that drive the layers, and the result they share."""
