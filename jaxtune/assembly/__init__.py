"""From the keys of a problem file to the parts of a problem. No other package reads keys."""
