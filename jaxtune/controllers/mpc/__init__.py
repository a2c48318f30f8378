"""What both forms of MPC share: the QP of one step, and its solution."""
