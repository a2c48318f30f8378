"""Writes the `engine` example's table: speed and fuel over the drive cycle, and the set-points."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from jaxtune.examples import air_path, drive_cycle
from jaxtune.examples.mpc_problems import FOLDER

DT = 0.1


def table() -> str:
    """As in an engine's calibration, the set-points are maps over speed and fuel."""
    trims = air_path.local_models().x_trim[:, [0, 3]]
    grid = air_path.SPEEDS, air_path.FUELS
    maps = RegularGridInterpolator(
        grid, trims.reshape(*map(len, grid), 2), bounds_error=False, fill_value=None
    )
    demand = drive_cycle.operating_points(DT)
    rows = np.column_stack([DT * np.arange(len(demand)), demand, maps(demand)])
    lines = ["{:.1f},{:.0f},{:.2f},{:.2f},{:.2f}".format(*row) for row in rows]
    return "\n".join(["time,speed,fuel,boost pressure,EGR rate", *lines, ""])


if __name__ == "__main__":
    (FOLDER / "engine_cycle.csv").write_text(table(), encoding="utf-8")
