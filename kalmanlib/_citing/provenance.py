"""Which code is running: a hash of the installed source, and the commit that it came from."""

import base64
import functools
import hashlib
import json
import subprocess
from importlib import metadata
from pathlib import Path
from urllib.parse import urlparse

_ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = ("kalmanlib", "quantlets", "reproductions")
# 64 bits: short enough to print in a paper, and unique among all versions.
_HASH_DIGITS = 16
_GIT_TIMEOUT_SECONDS = 10


@functools.cache
def source_hash(root: Path = _ROOT) -> str:
    """A digest of the source, the same in a clone and in an installation of it, on any system."""
    sources = {
        path.relative_to(root).as_posix(): path
        for package in _PACKAGES
        for pattern in ("*.py", "*.lark")
        for path in (root / package).rglob(pattern)
    }
    digest = hashlib.sha256()
    for name in sorted(sources):
        if "/." not in name:  # an editor's locks and copies
            digest.update(
                b"\0".join([name.encode(), *sources[name].read_bytes().splitlines(), b""])
            )
    return digest.hexdigest()[:_HASH_DIGITS]


def commit(root: Path = _ROOT) -> str | None:
    """The commit that has exactly this source, if git or pip knows it."""
    if (root / ".git").exists():
        return _clean_head(root)
    for installed in metadata.distributions(name="kalmanlib", path=[str(root)]):
        origin = json.loads(installed.read_text("direct_url.json") or "{}")
        if "vcs_info" in origin:
            return origin["vcs_info"].get("commit_id") if _unedited(installed) else None
        if "dir_info" in origin:
            from urllib.request import url2pathname

            clone = Path(url2pathname(urlparse(origin["url"]).path))
            if (clone / ".git").exists() and source_hash(clone) == source_hash(root):
                return _clean_head(clone)
    return None


def _unedited(installed: metadata.Distribution) -> bool:
    """Whether the installed Python files still have the hashes that pip recorded."""
    for file in installed.files or []:
        if file.hash and file.suffix == ".py":
            digest = hashlib.new(file.hash.mode, file.read_binary()).digest()
            if base64.urlsafe_b64encode(digest).decode().rstrip("=") != file.hash.value:
                return False
    return True


def _clean_head(clone: Path) -> str | None:
    """The commit that is checked out; None if the source differs from it, or git fails."""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(clone), *arguments]
        done = subprocess.run(
            command, capture_output=True, check=True, timeout=_GIT_TIMEOUT_SECONDS
        )
        return done.stdout.decode()

    try:
        if git("status", "--porcelain", "--untracked-files", "--", *_PACKAGES):
            return None
        return git("rev-parse", "HEAD").strip()
    except (OSError, subprocess.SubprocessError):
        return None
