"""The experiments behind figures/ and the measured figures in docs/."""
