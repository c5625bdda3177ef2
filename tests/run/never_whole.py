"""A dustmpi command that fails if the ranks gather most of 1,200 stars, or the values of a lattice's nodes.

The samples that every rank may hold are made smaller, so that such a catalogue is large beside them.
"""

from dustmpi import bayes, catalog_terms, fitting, held_out, rejection
from dustmpi.cli.main import main
from dustmpi.gaussian import reference
from dustmpi.gaussian.iterative import solver
from dustmpi.lattice.nested import NestedLattice
from dustmpi.planning import survey
from dustmpi.positive import gauss_newton, stage
from dustmpi.runtime import shared
from dustmpi.runtime.ranks import Team

for module in survey, bayes, catalog_terms, fitting, held_out, rejection:
    module.MOST_SURVEYED = 500
reference._MOST_STARS = solver._PROBED = shared._ROWS_AT_ONCE = held_out.SAMPLED = 500
gauss_newton._MOST_REFITTED = stage._LANDMARKS = 500
gather, concatenate, nest = shared.Shared.whole, Team.concatenate, NestedLattice.__init__
forbidden = set()  # the lengths of the positive model's lattices


def whole(self):
    assert len(self) < 600, f"{len(self)} stars were gathered"
    return gather(self)


def nested(self, levels):
    nest(self, levels)
    if self.team.size > 1 and len(self) > 1000:
        forbidden.add(len(self))


def concatenated(self, rows):
    joined = concatenate(self, rows)
    assert self.size == 1 or len(joined) not in forbidden | {1200}, f"{joined.shape} values were gathered"
    return joined


shared.Shared.whole, Team.concatenate, NestedLattice.__init__ = whole, concatenated, nested
raise SystemExit(main())
