"""The user's files, and where each goes in a run's folder.

A run's folder stands for the current folder, so a file keeps its relative path. Files from
elsewhere keep their paths from the folder that they share. A file that the user named is also put
at the top, under its name alone, unless that name is taken: ``decks/beam.inp`` may be meant either
way, and the command need not say which.
"""

import contextlib
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from zipfile import is_zipfile

from gas._base.files import is_study
from gas._model.program.command import is_script
from gas._model.program.templates import Numeral, Template

MAX_FILES = 100_000
_PART_BYTES = 2**20
RUN_PREFIX = "gas-run-"
_OWN_PREFIXES = (RUN_PREFIX, "gas-runs")
_SKIPPED_FOLDERS = (".git", ".hg", ".svn", "__pycache__")


def _is_own(path: Path) -> bool:
    """Whether gas wrote this: a run's folder, kept runs, a study or a saved analysis."""
    if path.name.startswith(_OWN_PREFIXES) or path.suffix == ".study-journal":
        return True
    if not os.path.isfile(path):
        return False
    return is_study(path) if path.suffix == ".study" else path.suffix == ".gas" and is_zipfile(path)


def _walk(top: Path, runs_folder: Path | None) -> Iterator[Path]:
    """Yield `top` and all below it, except version control, environments and what gas wrote."""
    yield top
    for entry in sorted(top.iterdir()) if top.is_dir() else ():
        is_tooling = entry.name in _SKIPPED_FOLDERS or os.path.exists(entry / "pyvenv.cfg")
        leads_back = entry.is_symlink() and top.resolve().is_relative_to(os.path.realpath(entry))
        if _is_own(entry) or is_tooling or leads_back or entry == runs_folder:
            continue
        if entry.is_dir() or entry.is_file():  # and so no pipe or broken link
            yield from _walk(entry, runs_folder)


class Case:
    """The contents of every run's folder. All paths are absolute, and *places* are relative.

    Parameters
    ----------
    files, templates
        What the user named, with any scripts of the command among the `files`.
    unpacked
        Those folders among `files` whose contents go at the top, as in ``case/.``.
    runs_folder
        Where the runs' folders are made, which is never copied.
    """

    def __init__(
        self,
        files: Sequence[Path],
        templates: Sequence[Path],
        unpacked: Sequence[Path],
        runs_folder: Path | None,
    ) -> None:
        self.templates = {path: Template.read(path) for path in templates}
        self._named = dict.fromkeys([*files, *templates])
        tops = [path for path in self._named if self._named.keys().isdisjoint(path.parents)]
        self._roots = [*unpacked, Path.cwd()]
        elsewhere = [top.parent for top in tops if not any(map(top.is_relative_to, self._roots))]
        for anchor in {folder.anchor for folder in elsewhere}:  # on Windows, each drive
            shared = os.path.commonpath([one for one in elsewhere if one.anchor == anchor])
            self._roots.append(Path(shared))

        # A link to an installed launcher stays a link, by which the launcher finds its own files.
        self._installed = {
            path
            for path in files
            if path.is_symlink()
            and is_script(path)
            and not any(path.resolve().is_relative_to(root.resolve()) for root in self._roots)
        }
        self.sources: dict[Path, Path] = {}  # by place
        self._first_places: dict[Path, Path] = {}  # by source
        for top in tops:
            self._add(top, self._relative(top), runs_folder)
        name_counts = Counter(top.name for top in tops)
        taken = {place.parts[0] for place in self.sources if place.parts}
        for top in tops:
            if name_counts[top.name] == 1 and top.name not in taken and top not in self._roots:
                self._add(top, Path(top.name), runs_folder)

    def _relative(self, path: Path) -> Path:
        return path.relative_to(next(filter(path.is_relative_to, self._roots)))

    def _add(self, top: Path, top_place: Path, runs_folder: Path | None) -> None:
        """Put `top`, which is a file or a folder, at `top_place`."""
        named_within = (path for path in self._named if path.is_relative_to(top))
        for named in named_within:  # these are copied even from a folder that `_walk` skips
            for source in _walk(named, runs_folder):
                place = top_place / source.relative_to(top)
                other = self.sources.setdefault(place, source)
                if other != source and not (other.is_dir() and source.is_dir()):
                    raise ValueError(
                        f"'{other}' and '{source}' would both be '{place}' in a run's folder; "
                        "rename one"
                    )
                self._first_places.setdefault(source, place)
                if len(self.sources) > MAX_FILES:
                    raise ValueError(
                        f"each run would get over {MAX_FILES:,} files, with those of '{top}'; "
                        "name only those that the program needs"
                    )

    def place_of(self, source: Path) -> Path | None:
        """Where a run has its copy of `source`, if it has one."""
        return self._first_places.get(source)

    def leave_out(self, place: Path) -> None:
        """Copy nothing to a `place` where the solver must write, unless a template goes there."""
        if place in self.sources and self.sources[place] not in self.templates:
            del self.sources[place]

    def lay_out(self, folder: Path, numerals: Mapping[str, Numeral]) -> None:
        """Copy the files to `folder`, and fill the templates with the `numerals`."""
        written: dict[Path, Path] = {}
        for place, source in self.sources.items():
            target = folder / place
            if source.is_dir():
                target.mkdir(parents=True, exist_ok=True)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            if source in written:
                with contextlib.suppress(OSError):  # some file systems have no links
                    os.link(written[source], target)
                    continue
            if source in self._installed:
                with contextlib.suppress(OSError):
                    target.symlink_to(source.resolve())
                    continue
            if source in self.templates:
                self.templates[source].write(target, numerals)
            else:
                shutil.copyfile(source, target)
                # The original's date shows later whether the solver has written to the copy.
                status = source.stat()
                os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))
                target.chmod(status.st_mode | 0o200)
            written[source] = target

    def drop_old_part(self, folder: Path, place: Path) -> None:
        """If the solver appended to its copy of an old result, keep only what it wrote."""
        target = folder / place
        source = self.sources[place]
        size = source.stat().st_size
        if not (target.is_file() and 0 < size < target.stat().st_size):
            return
        with open(source, "rb") as old, open(target, "r+b") as new:
            has_numbers = False  # a header alone is no result
            while part := old.read(_PART_BYTES):
                if part != new.read(len(part)):
                    return
                has_numbers = has_numbers or bool(re.search(rb"\b\d", part))
            if has_numbers:
                with open(target, "r+b") as start:
                    shutil.copyfileobj(new, start)
                    start.truncate()

    def unnamed_places(self) -> list[Path]:
        """The files that are copied only because their folder is. Any may be an old result."""
        pairs = self.sources.items()
        return [place for place, source in pairs if source not in self._named and source.is_file()]
