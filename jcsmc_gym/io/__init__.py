"""Files on disk: safe writing, format versions and channel data."""
