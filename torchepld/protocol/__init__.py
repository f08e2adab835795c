"""The description of a run, one file per table of the run file. Fields are its keys."""

from .initial import Initial
from .modes import Modes
from .powder import Powder
from .record import Record
from .run import Run
from .spectrum import FACTORS, Spectrum

__all__ = ["FACTORS", "Initial", "Modes", "Powder", "Record", "Run", "Spectrum"]
