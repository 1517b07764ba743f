import pickle

import pandas as pd

from funcreg.data.notes import Note


def test_a_note_keeps_labels_apart_from_its_wording():
    inner = Note("1 lacks x (mm)", pd.Index(["O'Hara (2)"]))
    note = pickle.loads(pickle.dumps(Note("Left out: ", inner, "; 12 lack y", range(12), ".")))
    assert (
        note == """Left out: 1 lacks x (mm) ("O'Hara (2)"); 12 lack y (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, ...)."""
    )
    assert note.wording == "Left out: 1 lacks x (mm); 12 lack y."
