"""The stated limits, checked before anything is allocated."""

MAX_AGENTS = 10**6  # The agents engine packs an agent's number into 20 bits.
MAX_GROUP = 10**6
MAX_UPDATES = 10**12
MAX_REALIZATIONS = 2**32 - 1  # A realization's number is one word of its key.
MAX_SOLVE_AGENTS = 10**5
MAX_EDGES = 2 * 10**7  # As listed, repeats too.
MAX_NETWORK_BYTES = 500 * 10**6  # Of one file, unpacked.
MAX_THEORY_DEGREE = 5_000
MAX_THEORY_EQUATIONS = 500_000  # Of one point.
MAX_CLASSES = 30_000  # Of agents who act alike. A class and an opinion share 16 bits.
MAX_TABLE_ENTRIES = 2**28  # Of one column.
MAX_FACTIONS = 128  # With the rest.
MAX_BINS = 4096
MAX_GRAPHS = 10**4  # Of a family's ensemble.
MAX_PERIODS = 1000
MAX_SWITCHES = 10**6  # The beginnings and ends of periods in one run.
