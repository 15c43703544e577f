"""The frozen plan that every tile shares: the filters, the excess variance and their tables."""
