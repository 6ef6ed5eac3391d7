"""Runs a surface and its folds as a graph of tasks."""
