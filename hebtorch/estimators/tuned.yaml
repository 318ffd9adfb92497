version: 1
tuned_on:
  data: facades
  split: train
  scenes: [Alcatraz, Castle, Entry, Fountain, Kyiv, Sacre_Coeur]
  seed: 0
  cases: {hebtorch: 900, hebtorch_epipolar: 900, opencv_lsq: 180, opencv_lmeds: 180, opencv_ransac: 180,
    opencv_rho: 180, opencv_magsac: 180, opencv_gcransac: 180, opencv_prosac: 180, opencv_prosac_magsac: 180,
    poselib: 180, poselib_prosac: 180, pycolmap: 180, pydegensac: 180, pydegensac_laf: 180, superansac: 180,
    kornia: 180, magsac_plus_plus: 180, magsac: 90, gcransac: 90, gcransac_prosac: 90, gcransac_affine: 54,
    fastpose: 180, eas: 36, skimage: 36, hebtorch+hebnet: 450, hebtorch_epipolar+hebnet: 450, poselib_prosac+hebnet: 450}
settings:
  hebtorch: {threshold: 3.5, snn_threshold: null, score_threshold: null, top_k: null, confidence: 0.999,
    half_weight_rank: null}
  hebtorch_epipolar: {threshold: 3.5, snn_threshold: null, score_threshold: null, top_k: null, confidence: 0.999,
    half_weight_rank: null}
  opencv_lsq: {threshold: 24.0, snn_threshold: 0.6, score_threshold: null, top_k: null, confidence: 0.999}
  opencv_lmeds: {threshold: 12.0, snn_threshold: 0.75, score_threshold: null, top_k: null, confidence: 0.999}
  opencv_ransac: {threshold: 3.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999}
  opencv_rho: {threshold: 12.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999}
  opencv_magsac: {threshold: 12.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999}
  opencv_gcransac: {threshold: 6.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999}
  opencv_prosac: {threshold: 6.0, snn_threshold: 0.9, score_threshold: null, top_k: null, confidence: 0.999}
  opencv_prosac_magsac: {threshold: 12.0, snn_threshold: 0.9, score_threshold: null, top_k: null, confidence: 0.999}
  poselib: {threshold: 6.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50}
  poselib_prosac: {threshold: 6.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50}
  pycolmap: {threshold: 6.0, snn_threshold: 0.75, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50}
  pydegensac: {threshold: 3.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999,
    error_type: sampson}
  pydegensac_laf: {threshold: 3.0, snn_threshold: 0.75, score_threshold: null, top_k: null, confidence: 0.999,
    error_type: symm_max, laf_coefficient: 3.0}
  fastpose: {threshold: 6.0, snn_threshold: 0.75, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50}
  superansac: {threshold: 12.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50}
  kornia: {threshold: 12.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999,
    prosac: true}
  magsac_plus_plus: {threshold: 6.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50}
  magsac: {threshold: 6.0, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50}
  gcransac: {threshold: 6.0, snn_threshold: 0.75, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50, spatial_weight: 0.0, sprt: false, space_partitioning: true, local_iterations: 50}
  gcransac_prosac: {threshold: 6.0, snn_threshold: 0.9, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50, spatial_weight: 0.0, sprt: false, space_partitioning: true, local_iterations: 50}
  gcransac_affine: {threshold: 3.0, snn_threshold: 0.9, score_threshold: null, top_k: null, confidence: 0.999,
    min_iterations: 50, spatial_weight: 0.0, sprt: false, space_partitioning: true, local_iterations: 50,
    prosac: true}
  eas: {threshold: 1.5, snn_threshold: 0.82, score_threshold: null, top_k: null, confidence: 0.999, subspace_distance: 0.15}
  skimage: {threshold: 6.0, snn_threshold: 0.75, score_threshold: null, top_k: null, confidence: 0.999}
  hebtorch+hebnet: {threshold: 3.5, snn_threshold: null, score_threshold: 0.02, top_k: null, confidence: 0.999,
    half_weight_rank: 30}
  hebtorch_epipolar+hebnet: {threshold: 3.5, snn_threshold: null, score_threshold: 0.02, top_k: null,
    confidence: 0.999, half_weight_rank: 30}
  poselib_prosac+hebnet: {threshold: 3.0, snn_threshold: null, score_threshold: null, top_k: 100, confidence: 0.999,
    min_iterations: 50}
