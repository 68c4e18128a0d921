"""Threads for work on the CPU, and process-wide settings that concurrent calls share."""

from __future__ import annotations

import os
import threading
from _thread import start_new_thread
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from itertools import pairwise
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Value = TypeVar("Value")
IDLE_SECONDS = 2
_local = threading.local()
_idle: list[SimpleQueue[Any]] = []  # the inbox of each helper that has no work
if hasattr(os, "register_at_fork"):  # a child has none of them
    os.register_at_fork(after_in_child=_idle.clear)


def safe_to_fork(lock: Any, in_child: Callable[[], object] = lambda: None) -> None:
    """Make a fork wait for a lock. A child would wait for ever for one that another thread held."""

    def after_in_child() -> None:
        lock.release()
        in_child()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=after_in_child
        )


class SharedSetting(Generic[Value]):
    """A process-wide setting that the first caller in changes and the last one out restores."""

    def __init__(
        self, read: Callable[[], Value], write: Callable[[Value], object], ours: Value
    ) -> None:
        self._read, self._write, self._ours = read, write, ours
        self._lock = threading.RLock()
        self._holders: list[tuple[int, object]] = []  # each with its thread
        self._theirs, self._is_changed = ours, False
        safe_to_fork(self._lock, self._forget_other_threads)

    def _forget_other_threads(self) -> None:
        """In the child of a fork, where they no longer exist."""
        self._holders = [each for each in self._holders if each[0] == threading.get_ident()]
        self._release(None)

    def users_value(self) -> Value:
        """The setting as the user left it."""
        with self._lock:
            return self._theirs if self._is_changed else self._read()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Our value, for the length of the block."""
        holder = threading.get_ident(), object()
        try:
            with self._lock:
                self._holders.append(holder)
                if not self._is_changed:
                    self._theirs = self._read()
                    self._is_changed = True
                    self._write(self._ours)
            yield
        finally:
            try:
                self._release(holder)
            finally:  # again, in case Ctrl-C came during the first
                self._release(holder)

    def _release(self, holder: object) -> None:
        with self._lock:
            if holder in self._holders:
                self._holders = [each for each in self._holders if each is not holder]
            if self._is_changed and not self._holders:
                self._write(self._theirs)
                self._is_changed = False

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """The user's value, for the length of the block."""
        with self._lock:
            self._write(self.users_value())
        try:
            yield
        finally:
            with self._lock:
                if self._holders:
                    self._write(self._ours)


def in_worker() -> bool:
    """Whether this thread is one of several that share a piece of work."""
    return getattr(_local, "working", False)


def split(length: int, parts: int) -> list[slice]:
    """At most `parts` nearly equal slices that cover `range(length)`."""
    parts = max(1, min(parts, length))
    return [slice(a, b) for a, b in pairwise(length * i // parts for i in range(parts + 1))]


def parallel_map(
    function: Callable[[Item], Outcome], items: Sequence[Item], workers: int
) -> list[Outcome]:
    """`function` of each item, on `workers` threads counting this one."""
    workers = min(workers, len(items))
    if workers <= 1 or in_worker():
        return [function(item) for item in items]
    waiting: SimpleQueue[int] = SimpleQueue()
    for index in range(len(items)):
        waiting.put(index)
    outcomes: dict[int, Outcome] = {}
    finished: SimpleQueue[None] = SimpleQueue()
    failures: list[BaseException] = []

    def work() -> None:
        _local.working = True
        try:
            for index in _drain(waiting):
                outcomes[index] = function(items[index])
        except BaseException as error:
            failures.append(error)
        finally:
            _local.working = False
            list(_drain(waiting))  # after a failure, the others start nothing new

    for _ in range(workers - 1):
        _hand_over(partial(copy_context().run, work), finished)  # with NumPy's `errstate`
    work()
    for _ in range(workers - 1):
        finished.get()
    if failures:
        raise failures[0]
    return [outcomes[index] for index in range(len(items))]


def _hand_over(work: Callable[[], None], finished: SimpleQueue[None]) -> None:
    try:
        inbox = _idle.pop()
    except IndexError:
        start_new_thread(_serve, (inbox := SimpleQueue[Any](),))
    inbox.put((work, finished))


def _serve(inbox: SimpleQueue[Any]) -> None:
    """A helper. It outlasts a call, and ends by itself once it has been idle for a while.

    MKL takes a lock of its own as a thread begins and ends. A fork at that moment leaves the child
    waiting for ever, so with new threads for each call, one child in fifteen would hang.
    """
    while True:
        try:
            work, finished = inbox.get(timeout=IDLE_SECONDS)
        except Empty:
            with suppress(ValueError):  # a caller has just taken it
                return _idle.remove(inbox)
        else:
            work()
            del work  # which holds the caller's arrays
            _idle.append(inbox)
            finished.put(None)


def _drain(queue: SimpleQueue[int]) -> Iterator[int]:
    with suppress(Empty):
        while True:
            yield queue.get_nowait()
