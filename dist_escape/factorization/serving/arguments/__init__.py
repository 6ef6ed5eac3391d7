"""What the arguments of a recommender mean. Each container is honoured, or refused under the argument's name."""
