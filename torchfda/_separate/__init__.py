"""`torchfda separate`: from a file of curves to tables, a model and a report.

Only `command` and what it imports need torch, so `--help` and mistakes in flags answer at once.
"""

from torchfda._separate.arguments import in_flags, parse
