"""`torchfda separate`: from a file of curves to tables, a model and a report."""

from torchfda._separate.arguments import in_flags
from torchfda._separate.command import run
