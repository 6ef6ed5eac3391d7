"""The mathematics of each model, in one file each. Arrays in, arrays out."""
