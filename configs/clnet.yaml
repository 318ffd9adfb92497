# CLNet for homographies, sized for a GPU. Without data.path it trains on the synthetic scenes.
model:
  network: clnet
  options:
    extras: [snn, angles, sizes, coherence]
    shortlist: 512
  inlier_share: 0.2
  multiplier_threshold: 2
  geometric_weight: 0.05
  geometric_start: 4000
data:
  batch_size: 16
  workers: 2
  augmentation:
    thinning: 0.75
    ratio_power: 3
trainer:
  max_steps: 100000
