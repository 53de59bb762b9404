# Two users to two antennas, one of them 10 dB under the other, at 16-QAM and rate 1/2.
name: weak_user
metric: bler
snr_db: [9, 12, 15, 18, 21]
phase_noise_variance: 1e-4
frames: 200
min_errors: 1000000
pilot_share: 0.25
phase_noise_at: transmitter
num_antennas: 2
frame: {num_subcarriers: 256, prefix_length: 16, qam_order: 16}
streams: [{}, {gain_db: -10}]
channel:
  class_path: unfolded_jpnce.SionnaChannel
  init_args:
    profile: TDL-C
    delay_spread: 100e-9
    speed: 140
    lags: [-6, 10]
    num_subcarriers: 256
    sample_rate: 3.84e6
estimators:
  - {name: UnfoldedReceiver, class_path: unfolded_receiver, phase_noise: unknown}
  - {name: true channel, class_path: oracle_turbo}
