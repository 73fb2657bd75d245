"""Bytes, with no networks: range coders, the .lic container, and classical codecs."""
