import errno
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

from hebtorch import InputError
from hebtorch.support.locks import BusyError, own_folder, updating

HOLDER = """
import sys
from hebtorch.support.locks import own_folder
with own_folder(sys.argv[1]):
    print(flush=True)
    input()
"""


def test_a_held_folder_is_refused_until_its_holder_is_killed(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(BusyError, match="another --out"), own_folder(tmp_path):
            pass
        holder.kill()
    with own_folder(tmp_path) as folder:
        assert folder == tmp_path


def test_updates_take_turns(tmp_path):
    (file := tmp_path / "count").write_text("")

    def add(mark):
        with updating(file):
            before = file.read_text()
            time.sleep(0.01)
            file.write_text(before + mark)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, "abcd"))
    assert sorted(file.read_text()) == list("abcd")


def test_a_file_system_without_locks_still_works(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with own_folder(tmp_path / "new") as folder:
        assert folder.is_dir()


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="must be a folder"), own_folder(tmp_path / "out"):
        pass
