"""Where the samples of a TDMS file lie.

npTDMS parses each write's metadata. Its own reader is not used for the samples: it loads a write
whole, however long, and keeps an object for every write, however many.
"""

import io
import struct
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from procedures.formats.scope_files.recording import FormatError, cut_short

_LEAD_IN = 28
_INTERLEAVED, _BIG_ENDIAN = 0x20, 0x40
_MAX_METADATA_BYTES, _MAX_OBJECTS, _MAX_RUNS, _PIECE = 2**24, 4096, 2**21, 2**22
_DECISIVE = ("wf_increment", "unit_string", "NI_Scal", "NI_Number_Of_Scales")


class Runs:
    """A channel's samples, as runs of equal blocks that are equally far apart."""

    def __init__(self, path: Path, dtype: np.dtype) -> None:
        self._path, self.dtype, self._length = path, dtype, 0
        self._firsts = array("q")
        # Six numbers a run: offset, blocks, their step, samples in each, their stride, byte order.
        self._runs = array("q")

    def add(self, offset: int, blocks: int, step: int, count: int, stride: int, big: int) -> bool:
        """Append samples, and return whether they began a new run."""
        if step == count * stride:
            blocks, count = 1, count * blocks
        self._length += blocks * count
        if self._runs and blocks == 1:
            start, before, apart, *form = self._runs[-6:]
            apart = offset - start if before == 1 else apart
            if form == [count, stride, big] and offset == start + before * apart:
                self._runs[-5], self._runs[-4] = before + 1, apart
                return False
        self._firsts.append(self._length - blocks * count)
        self._runs.extend((offset, blocks, step, count, stride, big))
        return True

    def __len__(self) -> int:
        return self._length

    def _piece(self, file: BinaryIO, start: int, wanted: int) -> np.ndarray:
        run = bisect_right(self._firsts, start) - 1
        offset, blocks, step, count, stride, big = self._runs[6 * run : 6 * run + 6]
        block, skip = divmod(start - self._firsts[run], count)
        rows = 1 if skip else max(1, min(blocks - block, wanted // count, _PIECE // step))
        columns = count if rows > 1 else min(count - skip, wanted, _PIECE // stride + 1)
        file.seek(offset + block * step + skip * stride)
        data = file.read((rows - 1) * step + (columns - 1) * stride + self.dtype.itemsize)
        dtype = self.dtype.newbyteorder(">" if big else "<")
        return np.ndarray((rows, columns), dtype, data, strides=(step, stride)).ravel()

    def __getitem__(self, span: slice, /) -> np.ndarray:
        start, stop, _ = span.indices(self._length)
        values, done = np.empty(max(stop - start, 0), self.dtype), 0
        with self._path.open("rb") as file:
            while done < values.size:
                piece = self._piece(file, start + done, values.size - done)
                values[done : done + piece.size] = piece
                done += piece.size
        return values


def _writes(path: Path, known: dict[str, Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield each of the format's "segments" with the properties that it sets."""
    from nptdms.tdms_segment import TdmsSegment

    position, size, previous = 0, path.stat().st_size, None
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            if len(lead := file.read(_LEAD_IN)) < _LEAD_IN:
                raise cut_short(path, position + _LEAD_IN)
            mark, contents = struct.unpack_from("<4sI", lead)
            order = ">" if contents & _BIG_ENDIAN else "<"
            version, length, described = struct.unpack_from(order + "I2Q", lead, 8)
            is_known = mark == b"TDSm" and version in (4711, 4712, 4713)
            if not is_known or described > min(length, _MAX_METADATA_BYTES):
                raise FormatError(f"its write at byte {position} is damaged; save or copy it again")
            if length == 2**64 - 1:
                raise FormatError("it is cut short: its writer never finished it; record it again")
            start, stop = position + _LEAD_IN + described, position + _LEAD_IN + length
            if stop > size:
                raise cut_short(path, stop)
            write = TdmsSegment(position, contents, stop, start, False)
            metadata = io.BytesIO(file.read(described))
            properties = write.read_segment_objects(metadata, known, None, previous)
            yield write, properties or {}
            position, previous = stop, write


def _places(write: Any, objects: list[Any]) -> Iterator[tuple[Any, Any, int, int]]:
    """Yield each object with its type, and its samples' offset and stride within a chunk."""
    from nptdms.daqmx import DaqMxScaler, get_buffer_dimensions

    if hasattr(objects[0], "daqmx_metadata"):
        buffers = get_buffer_dimensions(objects)
        for each in objects:
            scaler, *more = each.daqmx_metadata.scalers
            if not more and isinstance(scaler, DaqMxScaler):
                index = scaler.raw_buffer_index
                if scaler.byte_offset() + scaler.data_type.size > buffers[index][1]:
                    raise FormatError(f"{each.path} lies outside its buffer; save it again")
                start = sum(count * width for count, width in buffers[:index])
                yield each, scaler.data_type, start + scaler.byte_offset(), buffers[index][1]
        return
    is_interleaved = write.toc_mask & _INTERLEAVED and len(objects) > 1
    if is_interleaved and len({each.number_values for each in objects}) > 1:
        raise FormatError("its interleaved channels differ in length; save it again")
    offset, row = 0, sum(each.data_type.size for each in objects) if is_interleaved else 0
    for each in objects:
        yield each, each.data_type, offset, row or each.data_type.size
        offset += each.data_type.size if is_interleaved else each.data_size


class Layout:
    """The properties and the numeric samples of each object, by its path in the file."""

    def __init__(self, path: Path) -> None:
        self.properties: dict[str, dict[str, Any]] = defaultdict(dict)
        self.samples: dict[str, Runs] = {}
        self.objects: dict[str, Any] = {}
        self.changed: dict[str, str] = {}  # a property that changed between an object's samples
        self._path, self._runs = path, 0
        late: dict[str, str] = {}
        for write, properties in _writes(path, self.objects):
            for name, pairs in properties.items():
                own = self.properties[name]
                for key, value in pairs:
                    is_decisive = name in self.samples and key.startswith(_DECISIVE)
                    if is_decisive and own.get(key, value) != value:
                        late[name] = key
                    own[key] = value
            self.objects.update((each.path, each) for each in write.ordered_objects)
            if len(self.objects) > _MAX_OBJECTS or self._runs > _MAX_RUNS:
                raise FormatError(
                    f"it holds over {_MAX_OBJECTS} channels, or over {_MAX_RUNS} writes of "
                    "changing size; defragment it, or save only the traces"
                )
            objects = [o for o in write.ordered_objects if o.has_data and o.number_values]
            if write.num_chunks and objects:
                self.changed.update((o.path, late[o.path]) for o in objects if o.path in late)
                self._add(write, objects)

    def _add(self, write: Any, objects: list[Any]) -> None:
        size, chunks = write.next_segment_pos - write.data_position, write.num_chunks
        for each, stored, offset, stride in _places(write, objects):
            step, count, blocks = size // chunks, each.number_values, chunks
            if write.final_chunk_lengths_override is not None:
                # A short last chunk is unambiguous only if the write is nothing but whole rows.
                if not stride or count * stride != write._get_chunk_size() or size % stride:
                    raise FormatError(
                        f"the samples do not fill its write at byte {write.position}; save it again"
                    )
                step, count, blocks = size, size // stride, 1
            if stored.nptype is None or stored.__name__ == "Boolean":
                continue
            runs = self.samples.get(each.path)
            if runs is None:
                runs = self.samples[each.path] = Runs(self._path, np.dtype(stored.nptype))
            if runs.dtype != stored.nptype:
                raise FormatError(f"{each.path} changes its type of samples; save it again")
            big = write.toc_mask & _BIG_ENDIAN
            self._runs += runs.add(write.data_position + offset, blocks, step, count, stride, big)
