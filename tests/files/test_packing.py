"""Zips and gzips give their exact bytes or a refusal, with ISA-L and on platforms that lack it."""

import gzip
import io
import random
import runpy
import struct
import sys
import zipfile

import pytest

import fecund as fc
from fecund.files import packing

# It compresses little, so that the packed form is longer than any reader's buffer.
DATA = b"a," + random.Random(0).randbytes(700_000).hex().encode()
# Where a field lies in a member's entry in the directory.
FLAGS, METHOD, CRC, PACKED_SIZE, SIZE = 8, 10, 16, 20, 24


@pytest.fixture(params=["as installed", "without isal"])
def unpack(request, monkeypatch, saved):
    if request.param == "without isal":
        monkeypatch.setitem(sys.modules, "isal.igzip", None)
    unpacking = runpy.run_path(packing.__file__)["unpacking"]

    def read(content):
        with unpacking(saved(bytes(content), "packed"), [[".csv"]], []) as data:
            return b"".join(block for block, _ in data.blocks(2**30, ""))

    return read


def zipped(data=DATA, method=zipfile.ZIP_DEFLATED, zip64=False, into=io.BytesIO):
    buffer = into()
    with zipfile.ZipFile(buffer, "w", method, compresslevel=1) as archive:
        archive.writestr("folder/", "")
        with archive.open("folder/données.csv", "w", force_zip64=zip64) as member:
            member.write(data)
    return buffer.getvalue()


def with_field(archive, place, form, value):
    changed = bytearray(archive)
    struct.pack_into(form, changed, archive.rindex(b"PK\x01\x02") + place, value)
    return changed


class Pipe(io.BytesIO):
    """A zip written to one has each member's CRC and sizes after its data."""

    def seek(self, *_):
        raise OSError


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
@pytest.mark.parametrize("into", [io.BytesIO, Pipe])
def test_a_member_is_unpacked_exactly(unpack, method, into):
    assert unpack(zipped(method=method, into=into)) == DATA


def test_zip64(unpack, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 10)
    archive = zipped(zip64=True)
    assert b"PK\x06\x06" in archive
    assert unpack(archive) == DATA


def test_layers_that_must_be_rewound(unpack):
    assert unpack(zipped(zipped())) == DATA
    assert unpack(gzip.compress(zipped(), 1)) == DATA
    assert unpack(zipped(gzip.compress(DATA, 1))) == DATA


def test_a_gzip_of_several_members_with_padding(unpack):
    assert unpack(gzip.compress(DATA[:999]) + gzip.compress(DATA[999:], 1) + bytes(50)) == DATA


@pytest.mark.parametrize(
    ("place", "form", "value", "cause"),
    [
        (CRC, "<I", 1, "CRC"),
        (SIZE, "<I", 1000, "Cannot unpack"),
        (PACKED_SIZE, "<I", 1000, "Cannot unpack"),
        (FLAGS, "<H", 0x801, "password"),
        (METHOD, "<H", 9, "Deflate64"),
        (METHOD, "<H", 98, "not supported"),
    ],
)
def test_a_member_that_cannot_be_trusted_or_read(unpack, place, form, value, cause):
    with pytest.raises(fc.DataError, match=cause):
        unpack(with_field(zipped(), place, form, value))


@pytest.mark.parametrize("pack", [zipped, gzip.compress])
def test_no_damaged_or_missing_byte_gives_wrong_data(unpack, pack):
    data = DATA[:150] * 2
    whole = pack(data)
    # Without its first bytes a file is not known to be packed.
    places = range(4, len(whole))
    damaged = [whole[:at] + bytes([whole[at] ^ 0x95]) + whole[at + 1 :] for at in places]
    refused = 0
    for content in [*damaged, *(whole[:at] for at in places)]:
        try:
            assert unpack(content) == data
        except fc.DataError:
            refused += 1
    assert refused > 1.3 * len(places)
