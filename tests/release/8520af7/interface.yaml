defaults:
  decode:
    device: cpu
    file: in.npz
    frame.c1: null
    frame.c2: null
    frame.guard_indices: []
    frame.num_subcarriers: 64
    frame.pilot_amplitude: 31.622776601683793
    frame.pilot_indices: [0, 9, 31, 44, 49]
    frame.prefix_length: 12
    frame.qam_order: 4
    frame_gap: 0
    lags: null
    layout: null
    max_delay: 12.0
    max_doppler: 3.0
    max_frequency_offset: 1.0
    output: null
    phase_noise_variance: null
    plot: null
    precision: null
    pulse: null
    rolloff: 0.25
    sample_rate: null
    sample_type: null
    show: 0
  estimate:
    c1: null
    checkpoint: null
    device: cpu
    estimator: null
    file: in.npz
    frame.c1: null
    frame.c2: null
    frame.guard_indices: []
    frame.num_subcarriers: 64
    frame.pilot_amplitude: 31.622776601683793
    frame.pilot_indices: [0, 9, 31, 44, 49]
    frame.prefix_length: 12
    frame.qam_order: 4
    frame_gap: 0
    lags: null
    layout: null
    max_delay: 1.0
    max_doppler: 1.0
    max_frequency_offset: 1.0
    output: null
    phase_noise_variance: null
    plot: null
    precision: null
    pulse: null
    reference: null
    rolloff: 0.25
    sample_rate: null
    sample_type: null
    show: 4
  evaluate:
    channel.class_path: unfolded_jpnce.JakesChannel
    channel.init_args.lags: null
    channel.init_args.max_delay: 12.0
    channel.init_args.max_doppler: 3.0
    channel.init_args.min_paths: null
    channel.init_args.num_paths: 3
    channel.init_args.pulse: null
    channel.init_args.rolloff: 0.25
    checkpoint: null
    chunk_frames: 100
    device: cpu
    estimators: null
    frame.c1: null
    frame.c2: null
    frame.guard_indices: []
    frame.num_subcarriers: 64
    frame.pilot_amplitude: 31.622776601683793
    frame.pilot_indices: [0, 9, 31, 44, 49]
    frame.prefix_length: 12
    frame.qam_order: 4
    frames: 200
    frequency_offset: 0.0
    metric: nmse
    min_errors: 200
    name: default
    oscillator: null
    output: runs
    phase_noise_at: receiver
    phase_noise_variance: 0.001
    precision: 32
    seed: 0
    snr_db: [0.0, 10.0, 20.0, 30.0]
    tensorboard: true
  simulate:
    channel.class_path: unfolded_jpnce.JakesChannel
    channel.init_args.lags: null
    channel.init_args.max_delay: 12.0
    channel.init_args.max_doppler: 3.0
    channel.init_args.min_paths: null
    channel.init_args.num_paths: 3
    channel.init_args.pulse: null
    channel.init_args.rolloff: 0.25
    file: out.npy
    frame.c1: null
    frame.c2: null
    frame.guard_indices: []
    frame.num_subcarriers: 64
    frame.pilot_amplitude: 31.622776601683793
    frame.pilot_indices: [0, 9, 31, 44, 49]
    frame.prefix_length: 12
    frame.qam_order: 4
    frames: 100
    frequency_offset: 0.0
    oscillator: null
    overwrite: false
    phase_noise_at: receiver
    phase_noise_variance: 0.001
    sample_rate: 960000.0
    sample_type: null
    seed: 0
    snr_db: 20.0
    sounding: false
    start: 500
    transmit: false
  train:
    ckpt_path: null
    data.batch_size: 32
    data.channel: null
    data.frame: null
    data.ideal_share: 0.1
    data.phase_noise_variance: [5.0e-05, 0.02]
    data.snr_db: [-2.0, 34.0]
    data.steps_per_epoch: 50
    data.validation_frames: 48
    model.hidden_size: 16
    model.learning_rate: 0.005
    model.num_layers: 10
    model.phase_rank: null
    report_frames: 64
    seed_everything: 0
    trainer.accelerator: auto
    trainer.accumulate_grad_batches: 1
    trainer.barebones: false
    trainer.benchmark: null
    trainer.callbacks: null
    trainer.check_val_every_n_epoch: 1
    trainer.default_root_dir: runs/train
    trainer.detect_anomaly: false
    trainer.deterministic: null
    trainer.devices: 1
    trainer.enable_autolog_hparams: true
    trainer.enable_checkpointing: null
    trainer.enable_model_summary: false
    trainer.enable_progress_bar: null
    trainer.fast_dev_run: false
    trainer.gradient_clip_algorithm: null
    trainer.gradient_clip_val: 0.2
    trainer.inference_mode: true
    trainer.limit_predict_batches: null
    trainer.limit_test_batches: null
    trainer.limit_train_batches: null
    trainer.limit_val_batches: null
    trainer.log_every_n_steps: 10
    trainer.logger: null
    trainer.max_epochs: 16
    trainer.max_steps: -1
    trainer.max_time: null
    trainer.min_epochs: null
    trainer.min_steps: null
    trainer.model_registry: null
    trainer.num_nodes: 1
    trainer.num_sanity_val_steps: 0
    trainer.overfit_batches: 0.0
    trainer.plugins: null
    trainer.precision: null
    trainer.profiler: null
    trainer.reload_dataloaders_every_n_epochs: 0
    trainer.strategy: auto
    trainer.sync_batchnorm: false
    trainer.use_distributed_sampler: false
    trainer.val_check_interval: null
flags:
  benchmark: [--batch, --batches, --device, --estimators, --help, --large-frames, --precision, --repeats, --sections,
    --sizes, --threads]
  decode: [--config, --device, --frame, --frame-gap, --frame.c1, --frame.c2, --frame.guard_indices, --frame.num_subcarriers,
    --frame.pilot_amplitude, --frame.pilot_indices, --frame.prefix_length, --frame.qam_order, --frame_gap, --help,
    --lags, --layout, --max-delay, --max-doppler, --max-frequency-offset, --max_delay, --max_doppler, --max_frequency_offset,
    --output, --phase-noise-variance, --phase_noise_variance, --plot, --precision, --print_config, --pulse, --rolloff,
    --sample-rate, --sample-type, --sample_rate, --sample_type, --show]
  estimate: [--c1, --checkpoint, --config, --device, --estimator, --frame, --frame-gap, --frame.c1, --frame.c2,
    --frame.guard_indices, --frame.num_subcarriers, --frame.pilot_amplitude, --frame.pilot_indices, --frame.prefix_length,
    --frame.qam_order, --frame_gap, --help, --lags, --layout, --max-delay, --max-doppler, --max-frequency-offset,
    --max_delay, --max_doppler, --max_frequency_offset, --output, --phase-noise-variance, --phase_noise_variance,
    --plot, --precision, --print_config, --pulse, --reference, --rolloff, --sample-rate, --sample-type, --sample_rate,
    --sample_type, --show]
  evaluate: [--channel, --channel.help, --checkpoint, --chunk_frames, --config, --device, --estimators, --frame,
    --frame.c1, --frame.c2, --frame.guard_indices, --frame.num_subcarriers, --frame.pilot_amplitude, --frame.pilot_indices,
    --frame.prefix_length, --frame.qam_order, --frames, --frequency_offset, --help, --metric, --min_errors, --name,
    --oscillator, --oscillator.help, --output, --phase_noise_at, --phase_noise_variance, --precision, --print_config,
    --seed, --snr_db, --tensorboard]
  plot: [--help]
  reproduce: [--figures, --help, --quick]
  simulate: [--channel, --channel.help, --config, --frame, --frame.c1, --frame.c2, --frame.guard_indices, --frame.num_subcarriers,
    --frame.pilot_amplitude, --frame.pilot_indices, --frame.prefix_length, --frame.qam_order, --frames, --frequency_offset,
    --help, --oscillator, --oscillator.help, --overwrite, --phase_noise_at, --phase_noise_variance, --print_config,
    --sample_rate, --sample_type, --seed, --snr_db, --sounding, --start, --transmit]
  train: [--ckpt_path, --config, --data, --data.batch_size, --data.channel, --data.channel.help, --data.frame, --data.frame.help,
    --data.ideal_share, --data.phase_noise_variance, --data.snr_db, --data.steps_per_epoch, --data.validation_frames,
    --help, --model, --model.hidden_size, --model.learning_rate, --model.num_layers, --model.phase_rank, --print_config,
    --report_frames, --seed_everything]
names:
  Ambiguity:
    __init__: [self, correlation, first_cell, second_cell]
    correlation: null
    first_cell: null
    second_cell: null
  AmbiguousReferenceWarning: {}
  Channel:
    __init__: [self, '*', phase, c1=0.0]
    apply: [self, signal]
    c1: null
    energy: [self]
    lags: null
    matrix: [self]
    phase: null
    propagation_taps: [self]
    taps: [self]
  ChannelEstimate:
    __init__: [self, '*', phase, c1=0.0, gains, delays, dopplers, pulse=None, num_paths, noise_variance, iterations,
      status, phase_noise_variance=None, structured_residual=None, at_edge=None, expected_error=None, gain_std=None,
      doppler_std=None, delay_std=None]
    apply: [self, signal]
    at_edge: null
    c1: null
    delay_std: null
    delays: null
    doppler_std: null
    dopplers: null
    energy: [self]
    expected_error: null
    gain_std: null
    gains: null
    iterations: null
    lags: null
    matrix: [self]
    members: [self]
    noise_variance: null
    num_paths: null
    phase: null
    phase_noise_variance: null
    propagation_taps: [self]
    pruned: [self, reference, least_snr]
    pulse: null
    rescaled: [self, gain, amplitude]
    resolved_pulse: [self]
    status: null
    strongest_first: [self]
    structured_residual: null
    taps: [self]
  ChannelModel:
    check_frame_size: [self, num_subcarriers]
    resolved_pulse: [self, num_subcarriers]
    sample: [self, num_frames, num_subcarriers, generator]
  Detection:
    __init__: [self, symbols, equalized, bits, llr]
    bits: null
    equalized: null
    llr: null
    symbols: null
  EPDetector:
    __init__: [self, frame, iterations=10]
    forward: [self, received, channel, noise_variance=None]
  Estimator:
    __init__: [self, num_subcarriers=64, max_delay=12, max_doppler=3, '*', c1=None, chunk_size=None, memory_limit=2147483648,
      check_reference=True]
    cpu_chunk_bytes: null
    diagnose: [self, estimate, received, reference]
    doppler_margin: null
    estimate_unit: [self, received, reference]
    flatten: [self, received, reference]
    forward: [self, received, reference]
    frames_per_chunk: [self, frames]
    path_limit: [self, max_paths]
    reserve: [self, grid, values_per_frame, usual=None]
    warn_if_ambiguous: [self, reference]
  FastJPNCE:
    __init__: [self, num_subcarriers=64, max_delay=12, max_doppler=3, phase_noise_variance=None, '*', pulse=None,
      lags=None, rolloff=0.25, spread=None, max_paths=None, false_alarm=0.003, max_iterations=None, tolerance=0.1,
      '**options']
    cpu_chunk_bytes: null
    diagnose: [self, estimate, received, reference]
    doppler_margin: null
    estimate_unit: [self, received, reference]
    flatten: [self, received, reference]
    forward: [self, received, reference]
    frames_per_chunk: [self, frames]
    model: [self, reference]
    no_paths: [self, received]
    path_limit: [self, max_paths]
    read_out: [self, model, received, paths, rounds, done]
    reserve: [self, grid, values_per_frame, usual=None]
    warn_if_ambiguous: [self, reference]
  Frame:
    __init__: [self, num_subcarriers=64, c1=None, c2=None, 'pilot_indices=(0, 9, 31, 44, 49)', pilot_amplitude=31.622776601683793,
      guard_indices=(), qam_order=4, prefix_length=12]
    as_ofdm: [self]
    c1: null
    c2: null
    carriers: [self, bins, dtype, device]
    check_prefix: [self, max_delay]
    chirp_rates: null
    data_indices: null
    guard_indices: null
    modulate: [self, bits, dtype=torch.complex64]
    num_bits: null
    num_subcarriers: null
    pilot_amplitude: null
    pilot_indices: null
    pilot_signal: [self, dtype=torch.complex64, device=None]
    prefix_length: null
    qam_order: null
  GridFissionSBL:
    __init__: [self, num_subcarriers=64, max_delay=12, max_doppler=3, phase_noise_variance=0.0, '*', rounds=5, '**options']
    channel_of: [self, state]
    converge: [self, state, iteration, max_iterations, tolerance, finish=<function>]
    cpu_chunk_bytes: null
    diagnose: [self, estimate, received, reference]
    doppler_margin: null
    estimate_unit: [self, received, reference]
    flatten: [self, received, reference]
    forward: [self, received, reference]
    frames_per_chunk: [self, frames]
    learn: [self, state]
    on_grid: [self, state]
    path_limit: [self, max_paths]
    read_out: [self, state]
    reserve: [self, grid, values_per_frame, usual=None]
    start: [self, received, reference, prior_variance=1.0, noise_precision=1.0]
    warn_if_ambiguous: [self, reference]
  GridUpdate:
    __init__: [self, resolution, hidden_size=None]
    forward: [self, state]
  HyperparameterUpdate:
    __init__: [self, hidden_size=None]
    forward: [self, state]
  Iteration:
    __init__: [self, phase_rank, doppler_resolution, hidden_size=None]
    forward: [self, state]
  JPNCESBL:
    __init__: [self, num_subcarriers=64, max_delay=12, max_doppler=3, phase_noise_variance=0.001, '*', phase_rank=16,
      max_iterations=100, tolerance=3e-05, '**options']
    channel_of: [self, state]
    converge: [self, state, iteration, max_iterations, tolerance, finish=<function>]
    cpu_chunk_bytes: null
    diagnose: [self, estimate, received, reference]
    doppler_margin: null
    estimate_unit: [self, received, reference]
    first_state: [self, received, reference]
    flatten: [self, received, reference]
    forward: [self, received, reference]
    frames_per_chunk: [self, frames]
    iterations: [self]
    layer_channels: [self, received, reference, phase_noise_variance=None, last_only=False]
    path_limit: [self, max_paths]
    read_out: [self, state]
    reserve: [self, grid, values_per_frame, usual=None]
    start: [self, received, reference, prior_variance=1.0, noise_precision=1.0]
    warn_if_ambiguous: [self, reference]
  JakesChannel:
    __init__: [self, num_paths=3, max_delay=12, max_doppler=3, pulse=None, lags=None, rolloff=0.25, min_paths=None]
    check_frame_size: [self, num_subcarriers]
    lags: null
    max_delay: null
    max_doppler: null
    min_paths: null
    num_paths: null
    pulse: null
    resolved_pulse: [self, num_subcarriers]
    rolloff: null
    sample: [self, num_frames, num_subcarriers, generator]
  JointReceiver:
    __init__: [self, frame, max_delay=12, max_doppler=3, phase_noise_variance=None, '*', rounds=None, max_passes=3,
      '**options']
    forward: [self, received]
  Link:
    __init__: [self, frame=<factory>, channel=<factory>, oscillator=None, phase_noise_at='receiver', frequency_offset=0.0]
    channel: null
    estimator_settings: [self]
    frame: null
    frequency_offset: null
    oscillator: null
    phase_noise_at: null
    simulate: [self, num_frames, snr_db, phase_noise_variance=0.0, '*', generator, data=False, dtype=torch.complex64]
  MMSEDetector:
    __init__: [self, frame]
    forward: [self, received, channel, noise_variance=None]
  NewtonOMP:
    __init__: [self, num_subcarriers=64, max_delay=12, max_doppler=3, phase_noise_variance=0.0, '*', phase_noise='decoupled',
      cycles=4, max_paths=None, false_alarm=0.003, tolerance=1.0, pulse=None, lags=None, rolloff=0.25, '**options']
    cpu_chunk_bytes: null
    diagnose: [self, estimate, received, reference]
    doppler_margin: null
    estimate_unit: [self, received, reference]
    flatten: [self, received, reference]
    forward: [self, received, reference]
    frames_per_chunk: [self, frames]
    path_limit: [self, max_paths]
    reserve: [self, grid, values_per_frame, usual=None]
    warn_if_ambiguous: [self, reference]
  OffGridSBL:
    __init__: [self, num_subcarriers=64, max_delay=12, max_doppler=3, phase_noise_variance=0.0, '*', phase_noise='decoupled',
      max_iterations=100, tolerance=3e-05, '**options']
    channel_of: [self, state]
    converge: [self, state, iteration, max_iterations, tolerance, finish=<function>]
    cpu_chunk_bytes: null
    diagnose: [self, estimate, received, reference]
    doppler_margin: null
    estimate_unit: [self, received, reference]
    flatten: [self, received, reference]
    forward: [self, received, reference]
    frames_per_chunk: [self, frames]
    learn: [self, state]
    on_grid: [self, state]
    path_limit: [self, max_paths]
    read_out: [self, state]
    reserve: [self, grid, values_per_frame, usual=None]
    start: [self, received, reference, prior_variance=1.0, noise_precision=1.0]
    warn_if_ambiguous: [self, reference]
  OnGridSBL:
    __init__: [self, num_subcarriers=64, max_delay=12, max_doppler=3, phase_noise_variance=0.0, '*', phase_noise='decoupled',
      max_iterations=100, tolerance=3e-05, '**options']
    channel_of: [self, state]
    converge: [self, state, iteration, max_iterations, tolerance, finish=<function>]
    cpu_chunk_bytes: null
    diagnose: [self, estimate, received, reference]
    doppler_margin: null
    estimate_unit: [self, received, reference]
    flatten: [self, received, reference]
    forward: [self, received, reference]
    frames_per_chunk: [self, frames]
    learn: [self, state]
    on_grid: [self, state]
    path_limit: [self, max_paths]
    read_out: [self, state]
    reserve: [self, grid, values_per_frame, usual=None]
    start: [self, received, reference, prior_variance=1.0, noise_precision=1.0]
    warn_if_ambiguous: [self, reference]
  OracleLMMSE:
    __call__: [self, received, noise_variance]
    __init__: [self, link, phase_noise_variance=0.0, num_frames=20000]
  Oscillator:
    sample: [self, num_frames, num_samples, generator]
    spectrum: [self, offsets]
    wiener_variance: [self, num_subcarriers]
  PathChannel:
    __init__: [self, '*', phase, c1=0.0, gains, delays, dopplers, pulse=None]
    apply: [self, signal]
    c1: null
    delays: null
    dopplers: null
    energy: [self]
    gains: null
    lags: null
    matrix: [self]
    phase: null
    propagation_taps: [self]
    pulse: null
    resolved_pulse: [self]
    taps: [self]
  PhaseUpdate:
    __init__: [self, rank, hidden_size=None]
    forward: [self, state]
  PoleZeroOscillator:
    __init__: [self, level, zeros, poles, sample_rate=960000.0]
    level: null
    poles: null
    sample: [self, num_frames, num_samples, generator]
    sample_rate: null
    spectrum: [self, offsets]
    wiener_variance: [self, num_subcarriers]
    zeros: null
  PosteriorUpdate:
    forward: [self, state]
  Pulse:
    __init__: [self, shape, lags, rolloff=0.25]
    covering: [max_delay, num_subcarriers, shape=None, lags=None, rolloff=0.25]
    is_continuous: null
    lags: null
    num_lags: null
    rolloff: null
    shape: null
    slopes: [self, delays, num_subcarriers]
    weights: [self, delays, num_subcarriers]
  ReceiverResult:
    __init__: [self, symbols, equalized, bits, llr, channel]
    bits: null
    channel: null
    equalized: null
    llr: null
    status: null
    symbols: null
  SBLState:
    __init__: [self, received, phase_noise_variance, dictionary, prior_variance, noise_precision, phase, posterior]
    derotated: [self]
    dictionary: null
    noise_precision: null
    phase: null
    phase_noise_variance: null
    posterior: null
    prior_variance: null
    received: null
    residual: [self]
  SequentialReceiver:
    __init__: [self, frame, estimator, detector=None, feedback_rounds=0]
    forward: [self, received]
  SionnaChannel:
    __init__: [self, profile='TDL-A', delay_spread=3e-07, speed=50.0, min_speed=None, carrier_frequency=30000000000.0,
      sample_rate=960000.0, num_subcarriers=64, pulse='sinc', 'lags=(-6, 6)', rolloff=0.25]
    check_frame_size: [self, num_subcarriers]
    resolved_pulse: [self, num_subcarriers]
    sample: [self, num_frames, num_subcarriers, generator]
  StandardOscillator:
    __init__: [self, model, carrier_frequency=None, sample_rate=960000.0]
    level: null
    poles: null
    sample: [self, num_frames, num_samples, generator]
    sample_rate: null
    spectrum: [self, offsets]
    wiener_variance: [self, num_subcarriers]
    zeros: null
  Status: {CONVERGED: 0, INVALID_INPUT: 3, MAX_ITERATIONS: 1, NO_SIGNAL: 2, NUMERICAL_FAILURE: 4}
  TabulatedOscillator:
    __init__: [self, offsets, levels, sample_rate=960000.0]
    levels: null
    offsets: null
    sample: [self, num_frames, num_samples, generator]
    sample_rate: null
    spectrum: [self, offsets]
    wiener_variance: [self, num_subcarriers]
  TapChannel:
    __init__: [self, '*', phase, c1=0.0, values, first_lag=0]
    apply: [self, signal]
    c1: null
    energy: [self]
    first_lag: null
    lags: null
    matrix: [self]
    phase: null
    propagation_taps: [self]
    taps: [self]
    values: null
  Transmission:
    __init__: [self, received, reference, bits, channel, noise_variance]
    bits: null
    channel: null
    noise_variance: null
    received: null
    reference: null
    to: [self, dtype, device=None]
  UnfoldedJPNCE:
    __init__: [self, num_subcarriers=64, max_delay=12, max_doppler=3, phase_noise_variance=0.001, '*', num_layers=10,
      phase_rank=16, hidden_size=16, '**options']
    channel_of: [self, state]
    converge: [self, state, iteration, max_iterations, tolerance, finish=<function>]
    cpu_chunk_bytes: null
    diagnose: [self, estimate, received, reference]
    doppler_margin: null
    estimate_unit: [self, received, reference]
    first_state: [self, received, reference]
    flatten: [self, received, reference]
    forward: [self, received, reference]
    frames_per_chunk: [self, frames]
    iterations: [self]
    layer_channels: [self, received, reference, phase_noise_variance=None, last_only=False]
    load: [path, '**overrides']
    path_limit: [self, max_paths]
    pretrained: [phase_noise_variance=0.001, '**overrides']
    read_out: [self, state]
    reserve: [self, grid, values_per_frame, usual=None]
    save: [self, path]
    settings: [self]
    start: [self, received, reference, prior_variance=1.0, noise_precision=1.0]
    warn_if_ambiguous: [self, reference]
  Units:
    __init__: [self, sample_rate, num_subcarriers=64, carrier_frequency=None]
    carrier_frequency: null
    delay_from_seconds: [self, seconds]
    doppler_from_hz: [self, hz]
    doppler_from_speed: [self, metres_per_second]
    hz_from_doppler: [self, doppler]
    linewidth_from_variance: [self, variance]
    num_subcarriers: null
    sample_rate: null
    seconds_from_delay: [self, delay]
    speed_from_doppler: [self, doppler]
    subcarrier_spacing: null
    variance_from_linewidth: [self, linewidth]
  __version__: null
  add_prefix: [signal, prefix_length, c1]
  choose_pilots: [num_subcarriers, max_delay, max_doppler, num_pilots=5, '*', trials=600, seed=0, '**fields']
  cramer_rao_bound: [channel, reference, noise_variance, phase_noise_variance=0.0, '*', max_doppler=3.0]
  daft: [signal, c1, c2]
  guarded_frame: [num_subcarriers, max_delay, max_doppler, '**fields']
  idaft: [symbols, c1, c2]
  map_bits: [bits, order, dtype=torch.complex64]
  nmse_db: [estimate, truth]
  reference_ambiguity: [reference, max_delay, max_doppler, c1=None, '*', doppler_margin=0.0, oversampling=1]
  remove_prefix: [signal, prefix_length]
  squared_error: [estimate, truth]
  wiener_phase: [num_frames, num_samples, variance, generator]
