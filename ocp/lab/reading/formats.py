"""Which reader a file needs. Its first bytes say."""

from collections.abc import Callable
from pathlib import Path

from ocp.lab.reading import containers, isf, labview, lecroy, matlab, scopes, sound, text
from ocp.lab.reading.channel import KNOWN_FORMATS, Channel, Request
from ocp.runtime.errors import InputError
from ocp.runtime.text import encoding_of

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"


def format_of(path: Path) -> tuple[str, Callable[[Request], list[Channel]]]:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file.")
    try:
        with open(path, "rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if not head:
        raise InputError(f"{path} is empty.")
    if head.startswith(b"\x93NUMPY"):
        return "NumPy", containers.read_npy
    if head.startswith(b"PK\x03\x04"):
        return "NumPy", containers.read_npz
    if any(head.startswith(_HDF5_MARK, at) for at in (0, 512, 1024, 2048)):
        return "MATLAB" if head.startswith(b"MATLAB") else "HDF5", containers.read_hdf5
    # Version 4 has no mark of its own.
    if head.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in head[:4]):
        return "MATLAB", matlab.read_matlab
    if head.startswith(b"TDSm"):
        return "TDMS", containers.read_tdms
    if lecroy.MARK + b"\0" in head[:64]:
        return "LeCroy", lecroy.read_lecroy
    if head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE":
        return "WAV", sound.read_wav
    if isf.MARK.match(head):
        return "Tektronix", isf.read_isf
    for maker, mark in scopes.MARKS.items():
        if mark.match(head):
            return maker, scopes.read_scope
    # Nor has the .wfm of Rigol's DHO series.
    if path.suffix.lower() == ".wfm" and head.startswith(b"\2\0\0\0"):
        return "Rigol", scopes.read_scope
    start = head.decode(encoding_of(head), "ignore")
    if "\0" in start.rstrip("\0") and not head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is a binary file of a kind that cannot be read. {KNOWN_FORMATS} Export it "
            "as one of those."
        )
    if labview.MARK in start and "Writer_Version" in start:
        return "LabVIEW", labview.read_labview
    return "text", text.read_text
