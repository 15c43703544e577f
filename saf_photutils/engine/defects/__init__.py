"""What a detector adds to an image, and the sky cannot have made."""
