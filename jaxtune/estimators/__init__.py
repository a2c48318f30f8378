"""From measurements to the vector `z` on which an MPC's QP depends."""
