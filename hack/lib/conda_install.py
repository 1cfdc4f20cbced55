"""Usage: conda_install.py PREFIX CACHE SPEC... Installs packages from conda-forge into PREFIX."""

import asyncio
import os
import sys
from pathlib import Path

import rattler


async def install(prefix: Path, cache: Path, specs: list[str]) -> None:
    records = await rattler.solve(
        ["conda-forge"],
        specs,
        gateway=rattler.Gateway(cache_dir=cache / "index"),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(records, prefix, cache_dir=cache / "packages", show_progress=False)


if __name__ == "__main__":
    prefix, cache, *specs = sys.argv[1:]
    asyncio.run(install(Path(prefix).resolve(), Path(cache), specs))
    # py-rattler's threads can crash an interpreter that is shutting down, and nothing is left to clean up.
    os._exit(0)
