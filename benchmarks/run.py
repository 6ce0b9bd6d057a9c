"""Run the benchmarks, or those named, and print their tables as Markdown. They need an otherwise idle machine."""

from __future__ import annotations

import argparse
import ast
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
NAMES = sorted({path.stem for path in FOLDER.glob("*.py")} - {"models", "run"})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(NAMES)}")
    failed = []
    for name in names:
        script = FOLDER / f"{name}.py"
        print(f"\n## {name}\n\n{ast.get_docstring(ast.parse(script.read_text()))}\n", flush=True)
        if subprocess.run([sys.executable, script], check=False).returncode:
            failed.append(name)
    if failed:
        print("failed: " + ", ".join(failed), file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
