"""Check that a built site loads nothing from the network: `python -m manual.offline site`."""

import re
import sys
from pathlib import Path

_REMOTE = re.compile(
    r"""(?:<(?:script|img|iframe|link)\b[^>]*(?:src|href)=|url\(|@import )["']?(?:https?:)?//\S+"""
)

if __name__ == "__main__":
    pages = [path for kind in ("html", "css") for path in Path(sys.argv[1]).rglob(f"*.{kind}")]
    found = [f"{path}: {each}" for path in pages for each in _REMOTE.findall(path.read_text())]
    if found or not pages:
        sys.exit("\n".join(found) or "There is no site in that folder.")
    print(f"None of {len(pages)} files loads anything from the network.")
