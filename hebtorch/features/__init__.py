"""Photos to keypoints and mutual matches."""
