"""Writing the exported files: each in one step, and never over somebody else's."""

import os
import uuid
from pathlib import Path

MARK = "/* Written by estimkit.export_c, which will replace this file. */"


def write_files(folder: Path, texts: dict[str, str]) -> tuple[Path, ...]:
    paths = tuple(folder / name for name in texts)
    for path in paths:
        if os.path.lexists(path) and not _is_ours(path):
            raise FileExistsError(
                f"{path} exists, and export_c did not write it. Move it, or choose another name "
                "or directory."
            )
    folder.mkdir(parents=True, exist_ok=True)
    drafts = [folder / f".{uuid.uuid4().hex}.tmp" for _ in paths]
    try:
        for draft, text in zip(drafts, texts.values(), strict=True):
            draft.write_bytes(f"{MARK}\n{text}".encode("ascii"))
        for draft, path in zip(drafts, paths, strict=True):
            os.replace(draft, path)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
    return paths


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MARK)) == MARK.encode()
