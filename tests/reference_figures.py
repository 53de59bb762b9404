"""NMSE [dB] on default sounding frames, by σ² and SNR."""

SNRS = (0, 10, 20, 30)
# From independent implementations: 2,000 frames for the bound, and 200 for the estimator.
BOUND = {
    0: (-30.2, -40.2, -50.2, -60.2),
    1e-4: (-29.2, -36.7, -42.8, -48.8),
    1e-3: (-26.7, -32.8, -38.8, -45.8),
    1e-2: (-22.8, -28.8, -35.8, -43.8),
}
CLASSICAL = {
    0: (-16.4, -26.5, -36.7, -47.1),
    1e-4: (-16.2, -25.8, -33.9, -37.9),
    1e-3: (-15.9, -24.0, -27.8, -28.6),
    1e-2: (-14.2, -18.1, -18.8, -18.9),
}
