# One point near a BER of 1e-3, to within 20%, on frames of 1,024 samples: EVA at 500 km/h and 4 GHz.
name: eva_long
metric: ber
snr_axis: ebn0
snr_db: 12
phase_noise_variance: 1e-4
frames: 20000
accuracy: 0.2
pilot_share: 0.1
frame: {num_subcarriers: 1024, qam_order: 4}
channel:
  class_path: unfolded_jpnce.DelayProfileChannel
  init_args: {profile: EVA, speed: 138.9, carrier_frequency: 4e9, sample_rate: 3.84e6, num_subcarriers: 1024}
estimators:
  - {name: UnfoldedReceiver, class_path: unfolded_receiver, phase_noise: unknown}
