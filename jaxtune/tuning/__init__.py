"""Chunked evaluation, the sequential loop, results and saved runs."""
