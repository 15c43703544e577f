"""The image on the sky: lengths, positions, beams and a projection's distortion."""
