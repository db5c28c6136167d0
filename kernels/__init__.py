"""The compiled loops of dipgm-fast. Private: nothing here checks bounds, and nothing here is a
public interface.
"""


def cache_anchor() -> None:
    """numba keeps compiled code beside a function's file. Every kernel is kept beside this one's,
    in one folder.
    """
