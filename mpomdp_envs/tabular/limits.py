"""The sizes past which a model file is refused, and the error for a wrong file."""

MAX_BYTES = 256 * 2**20  # after decompression
MAX_FILE_AGENTS = 64
MAX_STATES = 1_000_000
MAX_JOINT = 100_000  # joint actions, and joint observations
MAX_PAIRS = 10_000_000  # states times joint actions
MAX_VALUES = 10_000_000  # stored in any one table
# Together these keep the flat index of a reward's (action, state, state, observation) in 63 bits.


class FileError(ValueError):
    """What is wrong with a model file. `load` adds the file's name."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def check_size(what: str, size: int, limit: int, line: int | None = None) -> None:
    if size > limit:
        shown = f"{size:,}" if size < 10**18 else "over 10^18"
        raise FileError(f"{shown} {what} are more than the limit of {limit:,}", line)
