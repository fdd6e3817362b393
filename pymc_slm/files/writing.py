"""Every write succeeds whole, or raises and leaves things as they were."""

import errno
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType

type Content = bytes | memoryview


@contextmanager
def holding_interrupts(stopped: str | None = None) -> Iterator[None]:
    """Ctrl-C takes effect on leaving. Raised only inside, a library might swallow it.

    Work that may be cut short gets it inside too, and then ends with the message `stopped`.
    """
    previous, pending = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield  # Python raises no interrupt here
        return

    def notice(number: int, frame: FrameType | None) -> None:
        pending.append(frame)
        if stopped:
            previous(number, frame)
            pending.pop()  # the program's own handler raised nothing

    signal.signal(signal.SIGINT, notice)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pending and stopped:  # also in place of the errors that unfinished work causes
            raise KeyboardInterrupt(stopped) from None
        if pending:
            previous(signal.SIGINT, pending[0])


def write_file(path: str | os.PathLike, content: Content) -> None:
    path = Path(path).expanduser()
    if path.is_char_device() or path.is_fifo():  # which has nothing to lose, and must stay one
        path.write_bytes(content)
    else:
        write_files({path: content})


def write_files(contents: Mapping[Path, Content | None]) -> None:
    """Replace all of these files or none. A content of None removes its file."""
    with ExitStack() as cleanup:
        drafts: dict[Path, Path | None] = {}
        for path, content in contents.items():
            target = path if content is None else path.resolve()
            drafts[target] = None if content is None else _beside(target, cleanup)
            try:
                _draft(target, drafts[target], content)
            except OSError as error:  # named for the user's file, and not for its draft
                raise OSError(error.errno, error.strerror, str(path)) from None
        with holding_interrupts(), ExitStack() as undo:
            for target, draft in drafts.items():
                if (len(drafts) > 1 or draft is None) and target.exists():
                    undo.callback(target.replace(_beside(target, cleanup)).replace, target)
                if draft is not None:
                    undo.callback(draft.replace(target).unlink)
            undo.pop_all()
            cleanup.close()


def _beside(target: Path, cleanup: ExitStack) -> Path:
    """A temporary name in the same folder, since renaming is atomic only within a file system."""
    path = target.with_name(f".{uuid.uuid4().hex}.part")
    cleanup.callback(path.unlink, missing_ok=True)
    return path


def _draft(target: Path, draft: Path | None, content: Content | None) -> None:
    if target.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if draft is None or content is None:
        return
    if target.exists() and not os.access(target, os.W_OK):  # which renaming would get around
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    with draft.open("wb") as file:
        if target.exists():
            shutil.copymode(target, draft)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
