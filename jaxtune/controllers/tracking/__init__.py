"""The tracking MPC: set-points, and an offset-free Kalman filter."""
