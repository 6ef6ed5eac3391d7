"""Which column is the user, the item, the rating and the time."""
