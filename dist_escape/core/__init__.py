"""Algorithm 1 and its protocols. Knows neither ratings nor regression."""
