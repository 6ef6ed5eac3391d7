"""From users' X and y to standardized designs and folds."""
