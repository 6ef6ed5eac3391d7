"""The searches at one point of the grid."""
