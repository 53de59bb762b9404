# Four users to a row of eight antennas on CDL-C, at 16-QAM and rate 1/2. Two are late or off the carrier.
name: four_users
metric: bler
snr_db: [1, 2, 3, 4]
phase_noise_variance: 1e-4
frames: 100
chunk_frames: 50
min_errors: 1000000
pilot_share: 0.25
phase_noise_at: transmitter
num_antennas: 8
frame: {num_subcarriers: 256, prefix_length: 16, qam_order: 16}
streams: [{}, {}, {delay: 1}, {frequency_offset: 0.2}]
channel:
  class_path: unfolded_jpnce.SionnaChannel
  init_args:
    profile: CDL-C
    direction: uplink
    delay_spread: 100e-9
    speed: 140
    lags: [-6, 10]
    num_subcarriers: 256
    sample_rate: 3.84e6
estimators:
  - {name: UnfoldedReceiver, class_path: unfolded_receiver, phase_noise: unknown}
  - {name: true channel, class_path: oracle_turbo}
