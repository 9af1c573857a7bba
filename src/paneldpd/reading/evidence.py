"""How much evidence a rule of the reader wants. A threshold that serves one rule alone lies beside that rule.

They are judgements, not levels of tests. `tests/reading/clean_files.py` has files on which the rules must stay quiet.
"""

# Shares of the rows or subjects that must show a pattern.
MOST = 0.5  # It is the rule and not the exception.
LARGE_MAJORITY = 0.8  # It holds by design, though dropouts and ties may hide it in some.
ALL_BUT_SOME = 0.9  # It holds by design, and only ties or the odd extra row break it.
ALL_BUT_SLIPS = 0.95  # It holds by definition, and only mistakes break it.

# Numbers of instances.
SEVERAL = 3  # One or two may be slips. This many suffice where chance alone would give none.
FEWEST = 5  # Fewer than this make no pattern.
MANY = 20  # Enough for a share to mean something.
SAMPLE = 50_000  # The first so many rows or counts show any pattern that runs through a whole file.

# What does not count as a difference.
ROUNDING = 1e-9  # Between numbers that a spreadsheet computed.
