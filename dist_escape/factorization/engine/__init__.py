"""Runs a fit of any model on the shards."""
