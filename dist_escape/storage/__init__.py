"""Where things are kept: locations, arrays, archives, checkpoints and stored parameters."""
