import os
import shutil
import time
from contextlib import asynccontextmanager

import pytest
import trio

from authctld.base.watch import Watcher


@asynccontextmanager
async def watching(file):
    """Yields a function that waits until the watcher has reported `file` with some content."""
    watcher, (tell, changes) = Watcher(), trio.open_memory_channel(100)
    watcher.watch([file], lambda: tell.send_nowait(file.read_text() if file.exists() else None))

    async def becomes(content):
        with trio.fail_after(3):  # only ends a test that has failed
            while await changes.receive() != content:
                pass

    async with trio.open_nursery() as nursery:
        nursery.start_soon(watcher.run)
        await trio.sleep(1)  # so that the first look is over
        yield becomes
        nursery.cancel_scope.cancel()


def write(file, content):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(content)


async def test_a_folder_that_appears_later_or_is_made_again_is_followed(tmp_path):
    async with watching(file := tmp_path / "later/deeper/file") as becomes:
        for content in ("first", "second"):
            shutil.rmtree(file.parent, ignore_errors=True)
            write(file, content)
            await becomes(content)
            await trio.sleep(0.8)
        file.unlink()
        await becomes(None)


@pytest.mark.parametrize("below", ["file", "deeper/file"])
async def test_a_link_that_is_pointed_elsewhere_is_followed(tmp_path, below):
    for account in "ab":
        write(tmp_path / account / below, account)
    (link := tmp_path / "link").symlink_to("a")
    async with watching(link / below) as becomes:
        (tmp_path / "next").symlink_to("b")
        os.replace(tmp_path / "next", link)
        await becomes("b")
        (link / below).unlink()
        await becomes(None)


@pytest.mark.parametrize("odd", ["folder", "neighbour"])
async def test_a_name_that_is_not_utf_8_does_not_stop_it(tmp_path, odd):
    names = {"folder": "a", "neighbour": "b", odd: os.fsdecode(b"caf\xe9")}
    write(file := tmp_path / names["folder"] / "file", "first")
    async with watching(file) as becomes:
        file.with_name(names["neighbour"]).touch()
        await trio.sleep(0.8)
        write(file, "second")
        await becomes("second")


@pytest.mark.parametrize("remove", [os.unlink, lambda file: shutil.rmtree(file.parent)])
def test_a_file_that_is_put_back_and_deleted_again_between_two_looks_is_reported(tmp_path, remove):
    watcher, calls = Watcher(), []
    write(file := tmp_path / "folder/file", "first")
    watcher.watch([file], lambda: calls.append(file.exists()))
    for _ in range(3):
        remove(file)
        watcher.check()
        watcher.check()
        time.sleep(0.02)  # a tick of the file system's clock
        write(file, "mended")
    assert calls == [False] * 3
