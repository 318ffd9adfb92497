"""Peer estimators, the evaluation loop, tuning and the report."""
