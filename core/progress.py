"""Progress bars."""

from tqdm import tqdm


def progress_bar(total: int, unit: str, shown: bool = True, initial: int = 0) -> tqdm:
    """A bar that appears only on a terminal, and only if ``shown``."""
    hidden = None if shown else True
    return tqdm(total=total, initial=initial, unit=unit, unit_scale=total > 9999, disable=hidden)
