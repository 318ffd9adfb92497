# How the six networks' bundled weights were trained, on one CPU core. Give it after a network's
# recipe; hebtorch/filters/weights/MODEL_CARD.md has the data and each network's steps.
model:
  learning_rate: 0.002
  weight_decay: 0.05
  geometric_start: 200
data:
  batch_size: 2
  workers: 0
  validation_cases: 200
  harden_validation: true
trainer:
  max_steps: 2000
  # Only at the end: a few hundred cases cannot tell the late steps apart.
  val_check_interval: 100000
