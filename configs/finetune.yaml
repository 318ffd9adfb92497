# Adapts the published NG-RANSAC network to homographies. The file is in models/ of
# github.com/vislearn/ngransac. For other weights, set model.network and model.checkpoint.
model:
  network: ng
  checkpoint: weights_e2e_F_rs_r1.00_.net
  options:
    extras: [angles, sizes] # Their weights start at zero.
  learning_rate: 0.002
  ransac_weight: 1.0
  ransac:
    threshold: 20
data:
  workers: 2
trainer:
  max_steps: 20000
