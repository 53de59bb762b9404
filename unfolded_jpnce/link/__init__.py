"""The radio link: transform, frame, channel, oscillator and simulation."""
