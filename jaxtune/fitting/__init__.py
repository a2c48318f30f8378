"""From logged tests of real units to their parameters, by output error."""
