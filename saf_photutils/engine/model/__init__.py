"""What every tile shares, frozen: the filters, the excess variance and their tables."""
