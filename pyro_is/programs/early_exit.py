"""Ending a program at a site, which spares a costly likelihood where only the latents are wanted."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyro.poutine.messenger import Messenger


class _Reached(BaseException):
    """Passes the handlers of errors in a model."""


class _Exit(Messenger):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def _pyro_post_sample(self, msg: dict[str, Any]) -> None:
        if msg["name"] == self.name:
            raise _Reached


def until(name: str | None, program: Callable[..., Any]) -> Callable[..., Any]:
    """The program up to and including that site; all of it for None."""

    def shortened(*args: Any, **kwargs: Any) -> None:
        with suppress(_Reached), _Exit(name or ""):
            program(*args, **kwargs)

    return program if name is None else shortened
