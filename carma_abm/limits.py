"""Size limits. They sit well above real use, and keep every count inside its integer type."""

from carma_abm.errors import InputError

COMMUTERS = 10**10
INDIVIDUALS = 100_000_000  # commuters who are simulated one by one
COUNTED_BALANCE = 100_000  # on the engine of counts, which has a count for each
TOTAL_KARMA = 2_000_000_000  # one commuter could come to hold it all, and balances are 32-bit
AVERAGE_KARMA = 1_000
CAP = 1_000_000
KARMA_GRID = 16_384
TYPES = 1_024
GROUPS = 128
VOT_STATES = 16
VOT_SPREAD = 256
INTERVALS = 300
CAPACITY_FACTORS = 64
POLICY_CELLS = 50_000_000  # types x VOT states x karma levels x intervals
LEARNER_CELLS = 20_000_000  # VOT states x karma levels x intervals x bids
DAYS = 10_000_000
REPLICATIONS = 10_000
COMMUTER_DAYS = 10**13
CUSTOM_COMMUTERS = 1_000_000
BATCH_COMMUTERS = 10_000_000
AGENTS = 1_000_000  # with all_agents
PLAYERS = 10_000
THREADS = 1_024
STARTS = 1_000
SAMPLED_KEYS = 32
SWEEP_POINTS = 100_000
SETTINGS_BYTES = 2 * 2**20
POPULATION_BYTES = 512 * 2**20
POPULATION_ROWS = 10_000_000
OBSERVED_FILES = 100_000
READINGS = 30_000_000  # that are kept, from all those files


def check(value: float, limit: int, key: str, what: str, fix: str = "use fewer") -> None:
    if value > limit:
        raise InputError(f"{key}: {value:,.0f} {what} is over the limit of {limit:,}; {fix}")
