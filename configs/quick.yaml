# A first look, in a minute or two: hebtorch benchmark --config quick --path DATA
version: 1
subsample: 200
tuning_cases: 54
iterations: [10, 100, 1000]
grid:
  threshold: [3, 6, 12]
  snn_threshold: [0.6, 0.8, 0.9]
  top_k: [200, null]
methods:
  - hebtorch
  - hebtorch_epipolar
  - {estimator: hebtorch, filter: hebnet}
  - opencv_ransac
  - opencv_rho
  - opencv_prosac
  - opencv_magsac
  - {estimator: poselib_prosac, optional: true}
