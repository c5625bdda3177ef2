"""Mock catalogues, and the true dust that dimmed their stars."""

from dustmpi.mocks.skies import KINDS, Mock, MockOptions, make_mock
from dustmpi.mocks.truth import Truth, draws_along_line

__all__ = ["KINDS", "Mock", "MockOptions", "Truth", "draws_along_line", "make_mock"]
