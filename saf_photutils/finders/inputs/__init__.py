"""A call's images and maps, out of their containers and checked against each other."""
