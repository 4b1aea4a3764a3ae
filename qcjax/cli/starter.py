"""`qcjax init`: the example config with its data."""

from pathlib import Path

from qcjax.errors import InputError

FILES = ("example.toml", "example_energies.csv", "example_correlation.csv")


def write_starter(folder: Path) -> list[Path]:
    """Copy the files into `folder`, unless that would replace a different file of the same name."""
    package = Path(__file__).resolve().parents[1]
    # A wheel carries them inside the package; a checkout has them in configs/.
    source = next(p for p in (package / "starter", package.parent / "configs") if p.is_dir())
    contents = {folder / name: (source / name).read_bytes() for name in FILES}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    present = [path for path in contents if path.exists() or path.is_symlink()]
    for path in present:
        if not path.is_file() or path.read_bytes() != contents[path]:
            raise InputError(
                f"{path} exists already, so nothing was written; choose another folder"
            )
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        if path not in present:
            with path.open("xb") as stream:
                stream.write(content)
    return list(contents)
