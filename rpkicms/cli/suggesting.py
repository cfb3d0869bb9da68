"""Commands for the user to paste. Each keeps every demand and all the trust of the command that was given."""

import argparse
import os
from collections.abc import Iterable, Sequence

from ..inputs import sources
from ..inspection import inspect
from ..support.text import shell_word, some
from .common import remark, rsm_oids, say
from .layout import show
from .options import JUDGING, as_given
from .reports import Report, Tone, pasted

_DEMANDS = ("file", "file_as", "files_in", "nameless", "digest", "resources", "type", "purpose", "audience", "canon")
_MOST_NAMED = 3  # more files than this are sought with --files-in


def kept_options(options: argparse.Namespace) -> str:
    return _quoted(as_given(options, *_DEMANDS, *JUDGING))


def _quoted(words: Iterable[str]) -> str:
    return " ".join(map(shell_word, words))


def _path(path: str) -> str:
    """Spelt so that it is taken for neither an option nor standard input."""
    return f"./{path}" if path.startswith("-") else path


def _command(signature: str, files: Sequence[str], kept: str) -> str:
    return f"rpkicms verify {_quoted([_path(signature), *files])} {kept}".rstrip()


def checking_command(label: str | None, names: Sequence[str | None] | None, kept: str) -> str:
    """For an object that was verified without a file. `names` are those on its checklist, if it has one."""
    lasting = label if label and label != "-" and not sources.is_fleeting(label) else "OBJECT"
    folder = os.path.dirname(lasting)
    named = [name for name in names or () if name is not None]
    if len(named) > _MOST_NAMED:
        files = ["--files-in", _path(folder or ".")]
    else:
        files = [word for name in named for word in ("--file", _path(os.path.join(folder, name)))]
    if names is None:
        files += "--file", "FILE"
    elif None in names:
        files += "--nameless", "FILE"
    return _command(lasting, files, kept)


def mended_command(options: argparse.Namespace, strays: tuple[str, ...]) -> str | None:
    """What was meant by `verify loa.sig loa.pdf`, if just one of the names is a signed object."""
    others = [name for name in options.inputs if name not in strays]
    if len(others) != 1 or others[0] == "-" or not os.path.isfile(others[0]):
        return None
    record = inspect(others[0], rsm_oids=rsm_oids(options))
    if record["type"] not in ("rsc", "rsm", "rta"):
        return None
    names = {entry["name"] for entry in record.get("checklist", ())}
    files: list[str] = []
    for stray in strays:
        if os.path.basename(stray) in names:
            flag = ["--file"]
        elif None in names:
            flag = ["--nameless"]
        else:  # a mail program or a browser may have renamed it
            renamed = len(names) == len(strays) == 1 and not min(names).startswith("-")
            flag = ["--file-as", *names] if renamed else ["--file"]
        files += *flag, _path(stray)
    return _command(others[0], files, kept_options(options))


def explain_strays(strays: tuple[str, ...], command: str | None, as_text: bool) -> None:
    """The last word of a run. It goes with the verdicts if those are text."""
    lead = f"{some(strays)} {'was' if len(strays) == 1 else 'were'} not compared with any signature"
    if command and as_text:
        show([Report(None, f"{lead}. To do that, run:", Tone.HELPFUL, (pasted(command),))])
    elif command:
        remark(f"rpkicms: {lead}. To do that, run:")
        say(f"    {command}")
    elif not as_text:
        remark(f"rpkicms: {lead}; a file that was signed goes after --file")
