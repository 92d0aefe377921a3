"""Names in backticks, which are hidden from the parsers behind plain ones."""

import keyword
import re
import unicodedata

_TEXT_OR_NAME = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`(?P<name>[^`]*)`""")


def quoted(name: str) -> str:
    """A covariate's name as it must be written inside a function."""
    # Python would respell some letters, such as µ.
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return name if is_plain else f"`{name}`"


class Unquoted:
    """``text`` has a stand-in for each name in backticks, and ``names`` the name behind each stand-in."""

    def __init__(self, text: str) -> None:
        self.names: dict[str, str] = {}
        self._stem = "_quoted_"
        while self._stem in text:
            self._stem += "_"
        self.text = _TEXT_OR_NAME.sub(self._stand_in, text).strip()

    def _stand_in(self, found: re.Match[str]) -> str:
        if found["name"] is None:
            return found[0]
        stand_in = f"{self._stem}{len(self.names)}"
        self.names[stand_in] = found["name"]
        return f" {stand_in} "

    def restored(self, text: str) -> str:
        """Any part of ``text``, with the names put back."""
        return re.sub(rf"{self._stem}\d+", lambda found: quoted(self.names[found[0]]), text)
