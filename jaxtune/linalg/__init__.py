"""Linear algebra that inlines into a compiled loop."""
