# Run examples/my_network.py first; it writes the weights.
name: my_network
frames: 100
estimators:
  - class_path: examples.my_network.MyNetwork
    init_args: {weights: runs/my_network.safetensors}
  - {name: "classical, 8 iterations", class_path: classical, init_args: {max_iterations: 8, phase_rank: null}}
  - unfolded
  - bound
