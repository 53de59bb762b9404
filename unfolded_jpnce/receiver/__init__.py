"""Symbol detection, and receivers for frames that carry unknown data."""
