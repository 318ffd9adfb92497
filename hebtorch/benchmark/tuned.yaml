version: 1
tuned_on: {data: facades, split: train}
settings:
  opencv_lsq: {threshold: 24.0, snn_threshold: 0.6}
  opencv_ransac: {threshold: 3.0, snn_threshold: 0.82}
  opencv_lmeds: {threshold: 12.0, snn_threshold: 0.75}
  opencv_rho: {threshold: 12.0, snn_threshold: 0.82}
  opencv_magsac: {threshold: 12.0, snn_threshold: 0.82}
  opencv_gcransac: {threshold: 6.0, snn_threshold: 0.82}
  opencv_prosac: {threshold: 6.0, snn_threshold: 0.9}
  opencv_prosac_magsac: {threshold: 12.0, snn_threshold: 0.9}
  skimage: {threshold: 6.0, snn_threshold: 0.75}
  kornia: {threshold: 12.0, snn_threshold: 0.82}
  pydegensac: {threshold: 3.0, snn_threshold: 0.82}
  pydegensac_laf: {threshold: 3.0, snn_threshold: 0.75}
  gcransac: {threshold: 6.0, snn_threshold: 0.75}
  gcransac_prosac: {threshold: 6.0, snn_threshold: 0.9}
  gcransac_affine: {threshold: 3.0, snn_threshold: 0.9, prosac: true}
  magsac: {threshold: 6.0, snn_threshold: 0.82}
  magsac_plus_plus: {threshold: 6.0, snn_threshold: 0.82}
  poselib: {threshold: 6.0, snn_threshold: 0.82}
  poselib_prosac: {threshold: 6.0, snn_threshold: 0.82}
  pycolmap: {threshold: 6.0, snn_threshold: 0.75}
  superansac: {threshold: 12.0, snn_threshold: 0.82}
  eas: {threshold: 1.5, snn_threshold: 0.82}
