"""An image as tiles of plain arrays, and what runs a function on each."""
