"""The statistics, on plain arrays. Nothing here knows astropy."""
