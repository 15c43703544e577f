"""A finder's settings: the constructor, and the checks of each setting and of their combination."""
