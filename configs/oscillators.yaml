# What do separate oscillators cost? Two users to two antennas, with equal bits, samples and energy.
# The frame below sets those terms: 678 bits for each user in 272 samples.
name: oscillators
metric: bler
snr_axis: ebn0
snr_db: [9, 13, 17, 21]
speeds: [3, 140]
phase_noise_variance: [1e-5, 3e-3]
code_rate: 0.75
frames: 400
chunk_frames: 400
pilot_share: 0.25
phase_noise_at: transmitter
num_antennas: 2
streams: 2
frame: {num_subcarriers: 256, prefix_length: 16, qam_order: 16}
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
  - name: a phase for each user
    <<: &ours {class_path: unfolded_receiver, phase_noise: unknown}
  - {name: one phase for both, init_args: {shared_oscillator: true}, <<: *ours}
  - {name: "Sionna's MIMO OFDM, oracle", class_path: oracle_sionna_ofdm}
