"""The search behind `optimise`. It is free to use anything, as fresh plants certify its result."""
