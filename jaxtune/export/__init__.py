"""A writer for each format in which a controller is exported."""
