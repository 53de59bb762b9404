# The run that gives UnfoldedReceiver's weights. TDL-C and CDL-C are left out, to judge them. Needs Sionna.
format_version: 2
task: unfolded_receiver
trainer:
  max_epochs: 22
  gradient_clip_val: 0.4
