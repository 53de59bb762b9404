# The usual first figure of a paper on AFDM or OTFS: EVA at 500 km/h and 4 GHz, an embedded pilot behind a
# full guard, and 4-QAM without a code. All curves of a panel decode the same frames.
name: eva
metric: ber
snr_axis: ebn0
snr_db: [6, 9, 12, 15, 18]
phase_noise_variance: [0, 1e-3]
frames: 1000
chunk_frames: 250
accuracy: 0.2
waveforms: [afdm, otfs, ofdm]
pilot_share: 0.2
guard: full
frame: {num_subcarriers: 256, qam_order: 4}
channel:
  class_path: unfolded_jpnce.DelayProfileChannel
  init_args: {profile: EVA, speed: 138.9, carrier_frequency: 4e9, sample_rate: 960e3, num_subcarriers: 256}
estimators:
  - name: threshold, MMSE
    detector: mmse
    <<: &threshold {class_path: threshold, init_args: {threshold: 1.5}}
  - {name: "threshold, message passing", detector: message_passing, <<: *threshold}
  - {name: "threshold, MRC", detector: mrc, <<: *threshold}
  - {name: "threshold, OAMP", detector: oamp, <<: *threshold}
  - {name: "threshold, EP", detector: ep, <<: *threshold}
  - {name: UnfoldedReceiver, class_path: unfolded_receiver, phase_noise: unknown}
  - {name: "true channel, OAMP", class_path: perfect_csi, detector: oamp}
