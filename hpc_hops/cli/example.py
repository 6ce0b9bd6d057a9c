"""`hpc-hops example`: list the example jobs, or write one out with the files that it names."""

from __future__ import annotations

import argparse
import re
import sys
from pathlib import Path

from hpc_hops.errors import HopsError, InputError
from hpc_hops.runtime.storage.publish import NEW_FILE, writing
from hpc_hops.wording import listed, nearest, shown


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example to write as NAME.toml; without it, a list")
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="where to write it (here)")


def main(arguments: argparse.Namespace) -> int:
    examples = {path.stem: path for path in sorted(_examples_folder().glob("*.toml"), key=lambda path: path.stem)}
    if arguments.name is None:
        width = max(map(len, examples))
        for name, path in examples.items():
            print(f"{name:<{width}}  {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return 0
    name = arguments.name.lower().removesuffix(".toml")
    if name not in examples:
        guess = nearest(name, examples)
        advice = f"Did you mean {guess}?" if guess else f"Choose {listed(examples)}."
        raise InputError(f"there is no example {shown(arguments.name)}. {advice}")
    job = examples[name]
    named = re.findall(r"[\w-]+\.(?:dat|csv|pdb|py)\b", job.read_text(encoding="utf-8"))
    shipped = [file for file in named if (job.parent / file).exists()]  # The example's script makes the others.
    contents = {arguments.output / file: (job.parent / file).read_bytes() for file in (*shipped, job.name)}
    _write(contents)
    # This goes to standard error, so that redirecting the output into the job file does no harm.
    print(f"Wrote {listed(reversed(contents), 'and')}.", file=sys.stderr)
    return 0


def _examples_folder() -> Path:
    """Return where the examples are: inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "examples", package.parent / "jobs"):
        if any(folder.glob("*.toml")):
            return folder
    raise HopsError(f"the examples are missing from {package}. Install the package again.")


def _write(contents: dict[Path, bytes]) -> None:
    """Write the files, unless any of them would replace a file that holds something else."""
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() not in (b"", content):
                raise InputError(f"{path} exists and differs from the example. Move it, or choose a folder with -o.")
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with writing(path, NEW_FILE) as temporary:
                temporary.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Choose another folder with -o.") from None
