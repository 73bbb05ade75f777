"""The package version, and the version of the files it writes."""

from collections.abc import Hashable, Mapping

VERSION = "0.3.0"
FORMAT = 1


def check_format(attrs: Mapping[Hashable, object], what: object) -> None:
    """Raise an error if a file was written by a later release, in a format unknown to this one."""
    version = str(attrs.get("xda_format", FORMAT))
    if not version.isdigit() or int(version) > FORMAT:
        raise ValueError(
            f"{what} has xda_format={version}, and xda {VERSION} reads up to {FORMAT}. Upgrade xda."
        )
