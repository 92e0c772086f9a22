"""Which releases of LabOne, zhinst-core and zhinst-toolkit work together."""

import zhinst.core

OLDEST_LABONE = (24, 7)  # older releases of zhinst-core do not load beside NumPy 2
# The newest toolkit that imports with each zhinst-core. Its own requirements claim more.
_TOOLKITS = {(25, 4): "0.7.1", (26, 1): "1.2.0"}  # below that release of zhinst-core


def release(version: str) -> tuple[int, int]:
    year, month = version.split(".")[:2]
    return int(year), int(month)


def mismatch(labone: str) -> str | None:
    """What is wrong between this version of LabOne and the installed zhinst-core, and the cure."""
    if release(labone) < OLDEST_LABONE:
        return (
            f"the LabOne version is {labone}, and the oldest that works is "
            f"{OLDEST_LABONE[0]}.{OLDEST_LABONE[1]:02}. Update LabOne and the HDAWG's firmware"
        )
    if release(labone) != release(zhinst.core.__version__):
        return (
            f"the LabOne version is {labone}, but zhinst-core is {zhinst.core.__version__}. "
            f"Run: {pip_line(labone)}"
        )
    return None


def pip_line(labone: str) -> str:
    """The command that installs the packages for this version of LabOne."""
    year, month = wanted = max(release(labone), OLDEST_LABONE)
    toolkit = next((f"=={pin}" for below, pin in _TOOLKITS.items() if wanted < below), ">=1.2")
    return f'pip install "zhinst-core=={year}.{month}.*" "zhinst-toolkit{toolkit}"'
