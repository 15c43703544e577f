"""The input image as tiles of plain arrays, and the scheduler that maps a function over them."""
