"""Searches all that a cache stores: `scan_stores.py PATTERN [FOLDER...]`.

It reads every item of $STACK_TABLE, every object of $STACK_BUCKET and every file in the folders. It knows nothing of
the stored format, and expands whatever looks like zstd or gzip, at any offset and any depth. For each distinct match in
each place, it prints the match, the place, and the first bytes of the data that holds it.
"""

import base64
import ctypes
import ctypes.util
import json
import os
import re
import subprocess
import sys
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

STEP = 1 << 16
# The name of a place, and its bytes.
Place = tuple[str, bytes]


class Buffer(ctypes.Structure):
    """Both ZSTD_inBuffer and ZSTD_outBuffer."""

    _fields_ = [("data", ctypes.c_char_p), ("size", ctypes.c_size_t), ("position", ctypes.c_size_t)]


zstd = ctypes.CDLL(ctypes.util.find_library("zstd") or sys.exit("The scan needs libzstd."))
zstd.ZSTD_createDStream.restype = ctypes.c_void_p
zstd.ZSTD_decompressStream.restype = ctypes.c_ssize_t


def expand_zstd(data: bytes) -> bytes:
    """Returns as much of the first frame as can be read, since a chunk may end in the middle of one."""
    stream = ctypes.c_void_p(zstd.ZSTD_createDStream())
    source = Buffer(data, len(data), 0)
    space = ctypes.create_string_buffer(STEP)
    expanded = bytearray()
    while True:
        target = Buffer(ctypes.cast(space, ctypes.c_char_p), STEP, 0)
        status = zstd.ZSTD_decompressStream(stream, ctypes.byref(target), ctypes.byref(source))
        expanded += space.raw[: target.position]
        # The status is 0 at the end of the frame, and negative for an error.
        if status <= 0 or (source.position == source.size and target.position < STEP):
            zstd.ZSTD_freeDStream(stream)
            return bytes(expanded)


def expand_gzip(data: bytes) -> bytes:
    stream = zlib.decompressobj(wbits=31)
    expanded = bytearray()
    try:
        while data and not stream.eof:
            expanded += stream.decompress(data, STEP)
            data = stream.unconsumed_tail
    except zlib.error:
        pass
    return bytes(expanded)


def layers(name: str, data: bytes) -> Iterator[Place]:
    yield name, data
    for kind, magic, expand in ("zstd", b"\x28\xb5\x2f\xfd", expand_zstd), ("gzip", b"\x1f\x8b\x08", expand_gzip):
        for start in re.finditer(re.escape(magic), data):
            if expanded := expand(data[start.start() :]):
                yield from layers(f"{name}, {kind} at {start.start()}", expanded)


def call(service: str, path: str, *flags: str) -> bytes:
    login = f"{os.environ['AWS_ACCESS_KEY_ID']}:{os.environ['AWS_SECRET_ACCESS_KEY']}"
    signing = ["--aws-sigv4", f"aws:amz:{os.environ['AWS_REGION']}:{service}", "--user", login]
    url = f"{os.environ[f'AWS_ENDPOINT_URL_{service.upper()}']}/{path}"
    return subprocess.check_output(["curl", "-sS", "--fail", "--noproxy", "*", *signing, *flags, url])


def binaries(value: object) -> Iterator[bytes]:
    """Yields the binary values in DynamoDB's JSON, which has them as base64."""
    if isinstance(value, list):
        for element in value:
            yield from binaries(element)
    elif isinstance(value, dict):
        for kind, inner in value.items():
            if kind == "B":
                yield base64.b64decode(inner)
            elif kind == "BS":
                yield from map(base64.b64decode, inner)
            else:
                yield from binaries(inner)


def items(table: str) -> Iterator[Place]:
    headers = ["-H", "x-amz-target: DynamoDB_20120810.Scan", "-H", "content-type: application/x-amz-json-1.0"]
    request: dict[str, object] = {"TableName": table, "ConsistentRead": True}
    while True:
        page = json.loads(call("dynamodb", "", *headers, "--data", json.dumps(request)))
        for item in page["Items"]:
            for data in json.dumps(item).encode(), *binaries(item):
                yield f"item {item['pk']['S']}", data
        if "LastEvaluatedKey" not in page:
            return
        request["ExclusiveStartKey"] = page["LastEvaluatedKey"]


def objects(bucket: str) -> Iterator[Place]:
    header = ["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
    key = ""
    while True:
        page = ElementTree.fromstring(call("s3", f"{bucket}?marker={quote(key, safe='')}", *header))
        for element in page.iterfind("{*}Contents/{*}Key"):
            key = element.text or ""
            yield f"object {key}", key.encode()
            yield f"object {key}", call("s3", f"{bucket}/{quote(key)}", *header)
        if page.findtext("{*}IsTruncated") != "true":
            return


def files(folder: str) -> Iterator[Place]:
    for path in Path(folder).rglob("*"):
        if path.is_file() and not path.is_symlink():
            yield f"file {path}", path.read_bytes()


def main() -> None:
    pattern = re.compile(sys.argv[1].encode())
    places = chain(items(os.environ["STACK_TABLE"]), objects(os.environ["STACK_BUCKET"]), *map(files, sys.argv[2:]))
    for place in places:
        for name, data in layers(*place):
            for match in sorted(set(pattern.findall(data))):
                print(f"{match.decode()} in {name}: {data[:60]!r}")


main()
