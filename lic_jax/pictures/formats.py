"""Tells the formats of picture files, by their names and by their first bytes."""

from __future__ import annotations

import re
from pathlib import PurePath

SUFFIXES = (
    ".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".jif", ".mpo", ".webp", ".tif", ".tiff",
    ".bmp", ".ppm", ".pgm", ".pbm", ".pnm", ".pam", ".pfm", ".gif", ".avif", ".heic", ".heif",
    ".hif", ".jxl",
)  # fmt: skip
# Many of these are TIFF files whose first picture is only a preview.
RAW_SUFFIXES = (
    ".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef", ".mos",
    ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".raw", ".rw2", ".rwl", ".sr2", ".srf", ".srw",
    ".x3f",
)  # fmt: skip
_OTHER_SUFFIXES = (
    ".bpg", ".cur", ".dcm", ".dds", ".dib", ".dpx", ".emf", ".eps", ".exr", ".fits", ".flif",
    ".hdr", ".icns", ".ico", ".j2c", ".j2k", ".jb2", ".jls", ".jp2", ".jpf", ".jpx", ".jxr", ".kra",
    ".ora", ".pcx", ".psb", ".psd", ".qoi", ".ras", ".sgi", ".svg", ".svgz", ".tga", ".wdp", ".wmf",
    ".xbm", ".xcf", ".xpm",
)  # fmt: skip
START_BYTES = 64
_SIGNATURES = {
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "WebP": rb"RIFF....WEBP",
    "Canon raw": rb"II\*\0....CR|....ftypcrx ",
    "TIFF": rb"II[*+]\0|MM\0[*+]|II\0\*|MM\*\0",
    "BMP": rb"BM.{12}[\x0c-\x7c]\0\0\0",
    "PNM": rb"P[1-6fF]\s*(#|\s\d+\s+[\d#])|P7\n(#|[A-Z]{5})",
    "GIF": rb"GIF8[79]a",
    "AVIF": rb"....ftyp(....){0,8}avi[fs]",
    "HEIC": rb"....ftyp(....){0,8}(hei[cxms]|hev[cx]|mif1|msf1)",
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "Photoshop": rb"8BPS\0[\1\2]",
    "OpenEXR": rb"v/1\x01",
    "Radiance HDR": rb"#\?RADIANCE",
    "QOI": rb"qoif",
}


def identify(data: bytes) -> str | None:
    """The name of the format, which may be one that is not read."""
    start = data[:START_BYTES]
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, start, re.S)), None)


def named_as_picture(path: PurePath) -> bool:
    """Whether the suffix is that of any picture format, read or not."""
    return path.suffix.lower() in (*SUFFIXES, *RAW_SUFFIXES, *_OTHER_SUFFIXES)
