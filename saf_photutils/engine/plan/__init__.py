"""From a sample of the image to the frozen plan that every tile shares."""
