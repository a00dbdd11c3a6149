"""The statistics: what is assumed of the objects, and how probable that makes the data."""
