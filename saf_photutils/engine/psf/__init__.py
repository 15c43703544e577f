"""Learn the PSF from an image's stars."""
