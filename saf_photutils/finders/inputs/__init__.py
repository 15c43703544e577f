"""Unpack a call's images, masks and maps, and check their shapes, units and WCS."""
