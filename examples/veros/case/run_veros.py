"""Run the ACC set-up of the ocean model Veros, from one restart file to the next.

This is the model's side of the experiment, and it does not import xda.
"""

import argparse

import h5netcdf
from veros import veros_routine
from veros.setups.acc import ACCSetup


class QuietACC(ACCSetup):
    """The set-up as it comes, with a restart file as its only output."""

    @veros_routine
    def set_diagnostics(self, state):
        state.diagnostics.clear()


def write_grid(variables, path):
    """Write the positions and masks, which a restart lacks, with the halos that a restart has."""
    x, y, z = "phony_dim_0", "phony_dim_1", "phony_dim_2"  # as a restart's unnamed ones are read
    dimensions = {"xt": [x], "xu": [x], "yt": [y], "yu": [y], "zt": [z]}
    dimensions |= {mask: [x, y, z] for mask in ("maskT", "maskU", "maskV")}
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(zip((x, y, z), variables.maskT.shape, strict=True))
        for name, dims in dimensions.items():
            file.create_variable(name, dims, data=getattr(variables, name).astype(float))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("days", type=float)
    parser.add_argument("output", help="the restart file to write")
    parser.add_argument("--start", help="the restart file to read; by default the sea is at rest")
    parser.add_argument("--grid", help="a file to which to write the grid")
    arguments = parser.parse_args()
    model = QuietACC(
        override={
            "runlen": arguments.days * 86400,
            "restart_input_filename": arguments.start,
            "restart_output_filename": arguments.output,
        }
    )
    model.setup()
    if arguments.grid:
        write_grid(model.state.variables, arguments.grid)
    model.run(show_progress_bar=False)
