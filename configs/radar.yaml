# A target near one that is 15 dB stronger, in 16 frames of 128 samples. The Dopplers stay within half the
# frame rate, and the gains within the sidelobes of data, so that a matched filter can find both.
name: radar
metric: targets
snr_db: [-26, -23, -20, -17, -10, 0, 10]
phase_noise_variance: [0, 3e-4]
frames: 300
frame: {num_subcarriers: 128, prefix_length: 32, pilot_indices: [0], pilot_amplitude: 1}
# The ranges that the radars search.
channel: {max_delay: 24, max_doppler: 0.35}
scene:
  delays: [9.4, 9.9]
  dopplers: [-0.1, 0.17]
  gains_db: [15, 0]
  num_frames: 16
  scored: [1]
estimators:
  - {name: Radar, class_path: radar, phase_noise: unknown}
  - {name: "Radar, phase ignored", class_path: radar, phase_noise: ignored, init_args: {max_targets: 16}}
  - {name: "matched filter, Hamming", class_path: matched_filter}
  - {name: "matched filter, no window", class_path: matched_filter, init_args: {window: boxcar}}
  - bound
