"""What an experiment gives, and the settings that the paper's experiments share."""

from dataclasses import dataclass, field

from matplotlib.figure import Figure

from dustmpi.model import Prior

PRIOR = Prior(scale_length=2000, variance=1e-7)
CELL_SIZE = 250.0


@dataclass(frozen=True)
class Findings:
    figure: Figure
    table: dict[str, dict[str, float]]  # [case][quantity]; every case has the same quantities
    notes: tuple[str, ...] = ()
    more_figures: dict[str, Figure] = field(default_factory=dict)  # by the ending of their names

    def __str__(self) -> str:
        rows = [["", *next(iter(self.table.values()))]]
        rows += [[case, *(f"{value:.4g}" for value in row.values())] for case, row in self.table.items()]
        first, *widths = (max(map(len, column)) + 2 for column in zip(*rows, strict=True))
        lines = [f"  {row[0]:{first}}" + "".join(map(str.rjust, row[1:], widths)) for row in rows]
        return "\n".join([*lines, *(f"  {line}" for note in self.notes for line in note.splitlines())])


def name_prior(prior: Prior) -> str:
    return f"λ = {prior.scale_length:.4g} pc, θ = {prior.variance:.2g}"
