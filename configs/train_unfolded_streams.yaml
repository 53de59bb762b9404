# The third stage for UnfoldedReceiver's weights. Give it those of the second as --model.weights. Needs Sionna.
format_version: 2
task: unfolded_receiver
seed_everything: 2
model:
  learning_rate: 0.01
  weights: default
data:
  streams_only: true
  steps_per_epoch: 650
trainer:
  max_epochs: 1
  gradient_clip_val: 0.4
