"""Notes that name subjects."""

from collections.abc import Iterable
from itertools import islice

from funcreg.data.messages import show

_SHOWN = 10


class Note(str):
    """A note that keeps the labels of subjects apart from its wording, so that it can be shared without them.

    ``Note("2 curves are flat", index, ". Check them.")`` reads "2 curves are flat ('a', 'b'). Check them."
    A part that is not text is a list of labels. The wording must make sense without it.
    """

    wording: str
    # For each list: where in the wording it stands, and its labels as they are shown.
    labels: tuple[tuple[int, tuple[str, ...]], ...]

    def __new__(cls, *parts: str | Iterable[object]) -> "Note":
        """Join text, other notes and lists of labels."""
        wording, labels = "", []
        for part in parts:
            if isinstance(part, Note):
                labels += [(len(wording) + at, shown) for at, shown in part.labels]
                wording += part.wording
            elif isinstance(part, str):
                wording += part
            else:
                first = [show(label) for label in islice(part, _SHOWN + 1)]
                labels.append((len(wording), (*first[:_SHOWN], *["..."] * (len(first) > _SHOWN))))
        return cls.of(wording, labels)

    @classmethod
    def of(cls, wording: str, labels: Iterable[tuple[int, tuple[str, ...]]]) -> "Note":
        """Return the note with these attributes."""
        text, labels = wording, tuple(labels)
        for at, shown in reversed(labels):
            text = f"{text[:at]} ({', '.join(shown)}){text[at:]}"
        note = super().__new__(cls, text)
        note.wording, note.labels = wording, labels
        return note

    def __reduce__(self) -> tuple:
        return Note.of, (self.wording, self.labels)
