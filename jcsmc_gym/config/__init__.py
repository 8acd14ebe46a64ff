"""Reading and checking settings: one path for files, mappings and command-line overrides."""
