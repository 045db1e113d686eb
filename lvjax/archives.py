"""Zip files from elsewhere, which cost no more to read than their directory admits."""

import io
import zipfile
from typing import IO, Any

from lvjax.errors import InputError

MAX_MEMBERS = 50_000
# A workbook's sheet is opened about five times.
_READINGS = 8


class Archive(zipfile.ZipFile):
    """An archive to read. `size` is what it says that it unpacks to; the caller judges that."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        if len(self.infolist()) > MAX_MEMBERS:
            raise InputError(f"The file has more than {MAX_MEMBERS:,} parts.")
        self.size = sum(entry.file_size for entry in self.infolist())
        self._allowance = _READINGS * self.size

    def open(self, name: Any, mode: Any = "r", *args: Any, **options: Any) -> IO[bytes]:
        entry = name if isinstance(name, zipfile.ZipInfo) else self.getinfo(name)
        # Only these are unpacked no further than asked, whatever size the entry claims.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{entry.filename:.100} is neither stored nor deflated.")
        self._allowance -= entry.file_size
        if self._allowance < 0:
            raise InputError(f"The file refers to its part {entry.filename:.100} over and over.")
        with super().open(entry) as member:
            return io.BytesIO(member.read(entry.file_size + 1))
