"""The progress bar."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .._equation import Advance


@contextmanager
def progress_bar(shown: bool, total: int, title: str) -> Iterator[Advance]:
    """Yields a function that counts finished members, if the bar is shown."""
    if not shown:
        yield None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    with tqdm(total=total, desc=title, unit="eq", unit_scale=True) as bar:
        yield bar.update
