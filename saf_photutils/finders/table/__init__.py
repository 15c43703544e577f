"""The engine's columns as a catalogue, with units, sky positions and ``meta``."""
