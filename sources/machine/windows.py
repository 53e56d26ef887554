"""These are the few calls to Windows that Python's library does not make. Only Windows imports them."""

import ctypes
import sys
from collections.abc import Callable
from ctypes import byref, wintypes
from functools import cache
from pathlib import Path

assert sys.platform == "win32"

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_security = ctypes.WinDLL("advapi32", use_last_error=True)
_kernel.CreateFileW.restype = wintypes.HANDLE
_kernel.GetCurrentProcess.restype = wintypes.HANDLE

CTRL_C_EVENT = 0
ERROR_SHARING_VIOLATION = 32
FILE_READ_DATA, SHARE_WITH_ALL = 1, 7
CREATE_NEW, OPEN_EXISTING, FILE_ATTRIBUTE_NORMAL = 1, 3, 0x80
INVALID_HANDLE = wintypes.HANDLE(-1).value
TOKEN_QUERY, TOKEN_USER = 8, 1
SDDL_REVISION = 1


class _SecurityAttributes(ctypes.Structure):
    _fields_ = (("length", wintypes.DWORD), ("descriptor", wintypes.LPVOID), ("inherit_handle", wintypes.BOOL))


def _require(succeeded: object, path: Path | None = None) -> None:
    if not succeeded:
        number = ctypes.get_last_error()
        raise OSError(0, ctypes.FormatError(number).rstrip("."), path and str(path), number)  # which sets the errno


@cache
def _private() -> _SecurityAttributes:
    """Return attributes that give access only to the user, the system and administrators, also to what is within.

    The user is named, since what is made at an elevated prompt is owned by the administrators.
    """
    token, size, user = wintypes.HANDLE(), wintypes.DWORD(), wintypes.LPWSTR()
    answer = (wintypes.LPVOID * 32)()  # a pointer to the account's identifier, and room for the longest after it
    _require(_security.OpenProcessToken(wintypes.HANDLE(_kernel.GetCurrentProcess()), TOKEN_QUERY, byref(token)))
    try:
        _require(_security.GetTokenInformation(token, TOKEN_USER, answer, ctypes.sizeof(answer), byref(size)))
    finally:
        _kernel.CloseHandle(token)
    _require(_security.ConvertSidToStringSidW(wintypes.LPVOID(answer[0]), byref(user)))
    access_list = "D:P" + "".join(f"(A;OICI;FA;;;{who})" for who in (user.value, "SY", "BA"))
    _kernel.LocalFree(user)

    descriptor = wintypes.LPVOID()
    parse = _security.ConvertStringSecurityDescriptorToSecurityDescriptorW
    _require(parse(access_list, SDDL_REVISION, byref(descriptor), None))
    return _SecurityAttributes(ctypes.sizeof(_SecurityAttributes), descriptor, False)


def make_private_folder(path: Path) -> None:
    _require(_kernel.CreateDirectoryW(str(path), byref(_private())), path)


def make_private_file(path: Path) -> None:
    _require(_opens(path, CREATE_NEW, byref(_private())), path)


def is_held_open(path: Path) -> bool:
    """Return whether another program bars the file. Python's `open` does not pass on the error number that tells."""
    return not _opens(path, OPEN_EXISTING, None) and ctypes.get_last_error() == ERROR_SHARING_VIOLATION


def _opens(path: Path, how: int, security: object) -> bool:
    handle = _kernel.CreateFileW(str(path), FILE_READ_DATA, SHARE_WITH_ALL, security, how, FILE_ATTRIBUTE_NORMAL, None)
    if handle == INVALID_HANDLE:
        return False
    _kernel.CloseHandle(wintypes.HANDLE(handle))
    return True


def on_ctrl_c(act: Callable[[], object]) -> Callable[[], object]:
    """Have Windows call `act` in a new thread at Ctrl-C, before Python's handler. Return a function that ends this."""

    def handle(event: int) -> bool:
        if event == CTRL_C_EVENT:
            act()
        return False  # so that the next handler is called too

    handler = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(handle)
    _require(_kernel.SetConsoleCtrlHandler(handler, True))
    return lambda: _kernel.SetConsoleCtrlHandler(handler, False)
