"""Shows the progress bar."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from .._typing import Advance


def progress_bar(shown: bool, total: int, title: str) -> AbstractContextManager[Advance]:
    """Yields a function that counts finished members, if the bar is shown."""
    return _shown_bar(total, title) if shown else nullcontext()


@contextmanager
def _shown_bar(total: int, title: str) -> Iterator[Advance]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    with tqdm(total=total, desc=title, unit="eq", unit_scale=True) as bar:
        yield bar.update
