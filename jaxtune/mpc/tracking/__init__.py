"""The tracking form: set-points, an observer, and plants as engineers write them."""
