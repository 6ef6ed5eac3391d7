"""The surface, the estimators, and their stored form."""
