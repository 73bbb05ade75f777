"""The Planet Simulator's restart at T21: named Fortran records, of spherical harmonics."""

import numpy as np
import xarray as xr
from scipy.io import FortranEOFError, FortranFile
from scipy.special import factorial, lpmv

STEP, ROTATION = 2700.0, 7.292e-5  # s, and 1/s
#: By variable: its record, and the factor and the offset that undo the model's scaling.
STATE = {
    "temperature": ("st", (6371220 * ROTATION) ** 2 / 287, 250.0),
    "vorticity": ("sz", ROTATION, 0.0),
    "divergence": ("sd", ROTATION, 0.0),
    "log_pressure": ("sp", 1.0, 0.0),
}
SINES, LONGITUDES = np.polynomial.legendre.leggauss(32)[0][::-1], np.arange(64) * 360 / 64


def harmonic(m, n, wave):
    size = np.sqrt((n + 0.5) * factorial(n - m) / factorial(n + m)) * (2 if m else 1)
    return np.outer(size * lpmv(m, n, SINES), wave(m * np.radians(LONGITUDES))).ravel()


WAVES = (np.cos, lambda angle: -np.sin(angle))
TO_GRID = np.array([harmonic(m, n, w) for m in range(22) for n in range(m, 22) for w in WAVES])
FROM_GRID = np.linalg.pinv(TO_GRID)


def records(path):
    found = {}
    with FortranFile(path) as file:
        try:
            while name := file.read_record("u1").tobytes().decode():
                found[name] = file.read_record("u1")
        except FortranEOFError:
            return found


def put_records(found, path):
    with FortranFile(path, "w") as file:
        for name, data in found.items():
            file.write_record(np.frombuffer(name.encode(), "u1"))
            file.write_record(data)


def read(folder):
    found = {name.strip(): data for name, data in records(folder / "plasim_status").items()}
    sigma = {"standard_name": "atmosphere_sigma_coordinate", "positive": "down", "units": "1"}
    ds = xr.Dataset(
        coords={
            "sigma": ("sigma", np.arange(0.05, 1, 0.1), sigma),  # nominal
            "latitude": np.degrees(np.arcsin(SINES)),
            "longitude": LONGITUDES,
            "time": ((), STEP * found["nstep"].view("i4")[0], {"units": "s"}),
        }
    )
    for name, (record, factor, offset) in STATE.items():
        field = (found[record].view("f8").reshape(-1, len(TO_GRID)) @ TO_GRID).reshape(-1, 32, 64)
        field = factor * field.squeeze() + offset
        ds[name] = ("sigma", "latitude", "longitude")[-field.ndim :], field
    ds["temperature"].attrs = {"standard_name": "air_temperature", "units": "K"}
    return ds


def write(ds, folder):
    """Give the increment to both time levels of the leapfrog scheme."""
    found, before = records(folder / "plasim_status"), read(folder)
    for name, (record, factor, _) in STATE.items():
        increment = (ds[name].values - before[name].values).reshape(-1, 32 * 64) / factor
        for level in (record, record + "m"):
            found[level.ljust(16)].view("f8")[:] += (increment @ FROM_GRID).ravel()
    put_records(found, folder / "plasim_status")
