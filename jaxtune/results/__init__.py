"""The records that calls return, and their storage in a run folder."""
