"""A methods paragraph for a fit. paragraph.py puts its sentences in order."""
