"""Reference figures, and checks that many tests make."""

import json
from pathlib import Path

import xarray as xr

ROOT = Path(__file__).parents[2]


def reference(name):
    """The cases of one file of reference figures; each file states its method."""
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())["cases"]


def assert_well_formed(result, folder):
    """A result is labelled, shadows nothing of xarray's, says where it came from, and survives netCDF."""
    assert {"class", "parameters", "version", "format_version"} <= set(result.attrs)
    assert isinstance(json.loads(result.attrs["parameters"]), dict)
    for name, variable in result.variables.items():
        assert variable.attrs["long_name"]
        assert not hasattr(xr.Dataset, name)
    assert set(result.indexes) == set(result.dims) & set(result.coords)
    result.to_netcdf(folder / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(folder / "result.nc"), result)
