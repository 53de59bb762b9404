# Link k at 16-QAM, with poorer oscillators.
name: link_l
metric: bler
snr_db: [7, 8.5, 10, 12]
phase_noise_variance: 3e-4
code_rate: 0.5
frames: 400
chunk_frames: 100
min_errors: 1000000
num_antennas: 2
frame:
  num_subcarriers: 256
  c1: 0.009765625
  qam_order: 16
  prefix_length: 16
  pilot_indices: [28, 33, 180, 227, 231, 239, 249, 250]
  pilot_amplitude: 3.2146
streams:
  - {}
  - pilot_values: [-0.9518-0.3066j, 0.985+0.1723j, 0.0221-0.9998j, -0.9714-0.2374j, -0.4803+0.8771j, 0.2391-0.971j, -0.328+0.9447j, -0.9576+0.288j]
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
