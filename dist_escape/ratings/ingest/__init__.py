"""Files and frames in, sharded ratings out."""
