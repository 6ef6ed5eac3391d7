"""The data set: ratings sharded by user and by item."""
