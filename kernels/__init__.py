"""The compiled loops of dipgm-fast. Private: nothing here checks bounds, and nothing here is a
public interface.
"""
