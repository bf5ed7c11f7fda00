"""A historian's file, sent over REST, into the loop's history."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from db.engine import connect
from db.files.historian import ReadOptions
from db.files.textfile import LARGEST, FileError
from db.history import Span
from db.times import to_iso
from db.transfer import import_samples
from identification.dataset import IdentificationError
from server.commands.fit_process import Source
from server.commands.models import compute
from server.commissioning.importing import read_for_loop
from server.config.schema import LoopConfig
from server.errors import Invalid
from server.runtime.loop import Loop


async def upload_history(loop: Loop, body: AsyncIterator[bytes], tags: Mapping[str, str], how: ReadOptions) -> Any:
    with TemporaryDirectory(prefix="modmpc-", ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "the file"
        with await asyncio.to_thread(path.open, "wb") as file:
            async for part in body:
                if file.tell() + len(part) > LARGEST:
                    raise Invalid(f"a file may have at most {LARGEST // 2**20} MB", "body")
                await asyncio.to_thread(file.write, part)
        if not (await asyncio.to_thread(path.stat)).st_size:
            raise Invalid("send the file itself as the body", "body")
        found = await compute(loop, Span(), _import, path, loop.config, dict(tags), how)
    loop.report("import", f"{found['added']} samples were imported, from {found['start']} to {found['end']}")
    return found


def _import(
    source: Source,
    path: Path,
    config: LoopConfig,
    tags: dict[str, str],
    how: ReadOptions,
    progress: Callable[[str], None],
) -> dict[str, Any]:
    """In a process of its own."""
    try:
        table = read_for_loop(path, config, tags, how, None)
    except (FileError, Invalid) as error:
        raise IdentificationError(str(error).replace(str(path), path.name).replace("--tags ", "tags.")) from None
    if not len(table.times):
        raise IdentificationError("the file holds no sample")
    engine = connect(source.database)
    counts = import_samples(engine, source.loop, table.names, table.times, table.values, config.sample_time, progress)
    return vars(counts) | {"start": to_iso(table.times[0]), "end": to_iso(table.times[-1]), "notes": table.notes}
