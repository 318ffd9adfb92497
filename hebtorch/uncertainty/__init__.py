"""Keypoint noise and the covariance of homographies."""
