"""A dustmpi command that fails if a rank gathers most of the 1,200 stars of test_positive.py.

The samples that every rank may hold are made smaller, so that this catalogue is large beside them.
"""

from dustmpi import fitting
from dustmpi.cli.main import main
from dustmpi.gaussian import reference, robust
from dustmpi.gaussian.iterative import solver
from dustmpi.planning import survey
from dustmpi.positive import integrals
from dustmpi.runtime.shared import Shared

survey.MOST_SURVEYED = reference._MOST_STARS = fitting._MOST_STARS = integrals._SAMPLE = solver._PROBED = 500
robust._PREDICTED_AT_ONCE = 500
gather = Shared.whole


def whole(self):
    assert len(self) < 600, f"{len(self)} stars were gathered"
    return gather(self)


Shared.whole = whole
raise SystemExit(main())
