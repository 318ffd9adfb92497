# hebnet from random weights, as its bundled ones were trained. Its model card gives their data.
model:
  network: hebnet
  # The network brings its own losses.
  classification_weight: 0
  learning_rate: 0.008
  weight_decay: 0.05
data:
  batch_size: 4
  augmentation:
    max_matches: 1700
    swap: 0.25
    mirror: 0.5
    # The network cannot see a rotation.
    rotation: 0
    scale: 0.15
trainer:
  max_steps: 7500
  # Only at the end: a validation scene is too small to choose among the steps.
  val_check_interval: 7500
  gradient_clip_val: 2
