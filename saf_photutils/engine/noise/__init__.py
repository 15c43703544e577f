"""The noise model of a tile: its masked pixels, its variance map and its local noise level."""
