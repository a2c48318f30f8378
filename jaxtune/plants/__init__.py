"""The fleet: parameters and their draws, and each way of writing a plant."""
