"""What every other package stands on: pytrees, digests, random streams, and checks of arguments."""
