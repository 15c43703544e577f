"""The background of a tile: its gaps, its depth and its level of noise."""
