# The second stage for UnfoldedReceiver's weights. Give it those of the first as --model.weights. Needs Sionna.
format_version: 2
task: unfolded_receiver
model:
  evolution: true
  num_layers: 20
  learning_rate: 0.005
  weights: default
data:
  batch_samples: 20480
  steps_per_epoch: 1000
trainer:
  max_epochs: 1
  gradient_clip_val: 0
