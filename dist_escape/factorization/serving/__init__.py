"""What is computed from fitted factors."""
