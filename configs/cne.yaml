# CNe for homographies, sized for a GPU. Without data.path it trains on the synthetic scenes.
model:
  network: cne
  options:
    extras: [snn, angles, sizes]
  geometric_weight: 0.1
  geometric_start: 4000
data:
  batch_size: 32
  workers: 2
trainer:
  max_steps: 100000
