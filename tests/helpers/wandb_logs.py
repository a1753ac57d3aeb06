"""What W&B's offline client has written for a job."""

import json
import struct
import time

from wandb.proto.wandb_internal_pb2 import Record

_BLOCK, _HEADER = 32768, 7


def wandb_records(folder, part=0):
    """W&B's service writes in a process of its own, so a run's last record may come a little after the run ends."""
    for _ in range(200):
        if "exit" in (records := _records_so_far(folder, part)):
            break
        time.sleep(0.1)
    return records


def _records_so_far(folder, part):
    """What the offline client wrote for a job: a log of protobuf records, cut into LevelDB blocks."""
    path = sorted(folder.glob("wandb/offline-run-*/*.wandb"))[part]
    data = path.read_bytes()
    position = _HEADER
    pending = b""
    records = {}
    while position + _HEADER <= len(data):
        if _BLOCK - position % _BLOCK < _HEADER:
            position += -position % _BLOCK
            continue
        _, size, kind = struct.unpack_from("<IHB", data, position)
        if position + _HEADER + size > len(data):  # not yet written whole
            break
        pending += data[position + _HEADER : position + _HEADER + size]
        position += _HEADER + size
        if kind in (1, 4):  # a whole record, or the last part of one
            record = Record.FromString(pending)
            pending = b""
            records.setdefault(record.WhichOneof("record_type"), []).append(record)
    return records


def logged_keys(records):
    return {item.key or item.nested_key[0] for record in records["history"] for item in record.history.item}


def history(records):
    """A dict for each of W&B's steps."""
    return [
        {item.key or item.nested_key[0]: json.loads(item.value_json) for item in record.history.item}
        for record in records["history"]
    ]


def config_of(records):
    return {item.key: json.loads(item.value_json) for item in records["run"][0].run.config.update}
