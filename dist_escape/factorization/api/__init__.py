"""The estimators, and their stored form."""
