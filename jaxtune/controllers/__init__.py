"""The controller interface, and a sub-package for each kind of controller."""
