# NG for homographies, sized for a GPU. Without data.path it trains on the synthetic scenes.
model:
  network: ng
  options:
    extras: [snn, angles, sizes, coherence]
    shortlist: 512
  inlier_share: 0.2
  kl_steps: 4000
  kl_weight: 0.05
  geometric_weight: 0.05
  geometric_start: 4000
data:
  batch_size: 32
  workers: 2
  augmentation:
    thinning: 0.75
    ratio_power: 3
trainer:
  max_steps: 100000
