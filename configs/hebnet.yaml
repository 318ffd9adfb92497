model:
  network: hebnet
  classification_weight: 0
  learning_rate: 0.008
  weight_decay: 0.03
data:
  validation_scenes: [Kyiv]
  batch_size: 4
  augmentation:
    max_matches: 1700
    swap: 0.25
    mirror: 0
    rotation: 0
    scale: 0.15
trainer:
  max_steps: 1000
  gradient_clip_val: 2
