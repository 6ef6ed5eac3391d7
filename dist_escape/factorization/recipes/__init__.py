"""For each model: how it is made for given ratings, what it chooses for itself, and how its fit begins."""
