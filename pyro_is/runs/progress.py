"""The progress bar of the inference classes."""

from tqdm.auto import tqdm


def progress_bar(progress: bool | None, description: str, total: int | None, unit: str = " draws") -> tqdm:
    """A bar that shows at once (True), never (False), or once the work has taken two seconds (None)."""
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=True,
        disable=progress is not None and not progress,
        delay=0 if progress else 2,
        leave=False,
    )
