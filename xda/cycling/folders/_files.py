"""Between a model's files and the netCDF files that hold a member's state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

import xarray as xr

from xda._messages import listed
from xda.cycling.folders._commands import ONE_AT_A_TIME
from xda.cycling.folders._member import (
    LOG,
    PARAMETERS,
    STATE,
    MemberFolder,
    copy_file,
    files_in,
    matching,
)
from xda.cycling.folders._model import ExternalModel
from xda.cycling.folders._runner import Runner
from xda.io.ensemble._open import open_ensemble

#: The keywords of `open_ensemble`.
Opening = Mapping[str, object]


def open_members(members: Sequence[MemberFolder], opening: Opening) -> xr.Dataset:
    """Open the state of some members lazily."""
    return open_ensemble([member.state_files for member in members], **opening)  # type: ignore[arg-type]


def read_member(model: ExternalModel, folder: Path) -> xr.Dataset:
    """Call the model's ``read``."""
    assert model.read is not None
    ds = model.read(folder)
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"read returned a {type(ds).__name__}. Return the member as a Dataset.")
    with ds:
        return ds.compute()


def with_state_file(member: MemberFolder, ds: xr.Dataset, name: str = STATE) -> MemberFolder:
    """Write a member's whole state as one netCDF file."""
    (member.path / name).parent.mkdir(parents=True, exist_ok=True)
    ds.drop_encoding().to_netcdf(member.path / name, engine="netcdf4")
    return replace(member, state=(name,))


def with_parameters(member: MemberFolder, lacking: xr.Dataset, opening: Opening) -> MemberFolder:
    """Keep the parameters that a member's files lack, in a file beside them."""
    if not lacking.variables:
        return member
    path = member.path / PARAMETERS
    path.unlink(missing_ok=True)  # it may be a link
    lacking.to_netcdf(path, engine="netcdf4", group=opening.get("group"))  # type: ignore[call-overload]
    return replace(member, state=tuple(dict.fromkeys([*member.state, PARAMETERS])))


def handed_back(runner: Runner, member: MemberFolder) -> MemberFolder:
    """Have the model's ``write`` put a member's state into its own files."""
    if runner.model.write is None:
        return member
    with ONE_AT_A_TIME, runner.template.lent_to(member.path, None):
        ds, *parameters = (xr.load_dataset(file, engine="netcdf4") for file in member.state_files)
        runner.model.write(ds.assign(parameters[0] if parameters else {}), member.path)
    return with_all_files(runner.model, member)


def with_all_files(model: ExternalModel, member: MemberFolder) -> MemberFolder:
    """Let all that the user's code has left in a member's folder go to the next run."""
    names = set(files_in(member.path)) - {STATE, PARAMETERS, LOG}
    restart = names & {
        *member.restart,
        *(matching(member.path, model.restart) if model.write else ()),
    }
    return replace(member, restart=tuple(sorted(restart)), others=tuple(sorted(names - restart)))


def put_into(model: ExternalModel, member: MemberFolder, folder: Path) -> None:
    """Copy a member's files to where a run reads them."""
    given, count = model.restart_as, len(member.restart)
    if given is not None and not given.endswith("/") and count > 1:
        raise ValueError(
            f"restart_as={given!r} is one name, and the restart is {listed(member.restart)}. Give "
            'a folder, such as "INPUT/", or narrow restart=.'
        )
    for name in member.others:
        copy_file(member.path / name, folder / name)
    for name in member.restart:
        is_folder = given is not None and given.endswith("/")
        target = Path(given or name, PurePosixPath(name).name if is_folder else "")
        copy_file(member.path / name, folder / target)
        # The model will write its next restart where this one was.
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
