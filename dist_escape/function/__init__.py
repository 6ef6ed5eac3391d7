"""`minimize`, and its searches."""
