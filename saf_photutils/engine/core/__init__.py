"""The compiled code: arrays in and out, checked on entry, and run without the GIL."""
