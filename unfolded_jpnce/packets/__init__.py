"""Bytes through a radio: packets in frames that announce their mode, and files in packets."""
