"""WAV files, as a sound card or an oscilloscope writes them."""

import warnings

import numpy as np

from ocp.lab.reading.channel import Channel, Request


def read_wav(request: Request) -> list[Channel]:
    from scipy.io import wavfile  # Slow to import.

    size = request.path.stat().st_size
    request.check_size(4 * size, "decoding this file")
    with open(request.path, "rb") as file:
        head = file.read(8)
    declared = 8 + int.from_bytes(head[4:], "big" if head.startswith(b"RIFX") else "little")
    # Some writers count a last byte of padding that they leave out.
    if size < declared - 1 and not head.startswith(b"RF64"):
        request.truncated(f"its header declares {declared} bytes, and it has {size}")
    with warnings.catch_warnings():
        # It warns of each block of remarks, and of the cut that was just dealt with.
        warnings.simplefilter("ignore", wavfile.WavFileWarning)
        rate, samples = wavfile.read(request.path)
    scale = 1.0 if samples.dtype.kind == "f" else 2.0 ** (1 - 8 * samples.itemsize)
    offset = -1.0 if samples.dtype.kind == "u" else 0.0
    request.notes.append("A WAV file has no volts, so its values are shares of the full scale.")
    return [
        Channel(f"channel {n + 1}", values, step=1 / rate, scale=scale, offset=offset)
        for n, values in enumerate(np.atleast_2d(samples.T))
    ]
