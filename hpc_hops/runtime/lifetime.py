"""Free what Python does not."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol, TypeVar


class Destroyable(Protocol):
    def destroy(self) -> None: ...


D = TypeVar("D", bound=Destroyable)


@contextmanager
def destroying(thing: D) -> Iterator[D]:
    """PETSc objects and communicators are not freed when Python drops them."""
    try:
        yield thing
    finally:
        thing.destroy()
