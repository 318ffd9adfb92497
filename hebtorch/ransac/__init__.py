"""The robust estimator."""
