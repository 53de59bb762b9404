# Fresh frames from the link of own_frames.py. Give --checkpoint for fine-tuned weights.
name: own_frames
snr_db: 20
phase_noise_variance: 1e-4
frames: 500
channel:
  init_args: {num_paths: 3, max_delay: 3, max_doppler: 2, pulse: sinc, lags: [-6, 9]}
estimators:
  - {class_path: unfolded, phase_noise: unknown}
