"""PID loops, with a filtered derivative, a set-point weight and anti-windup."""
