"""Searching for, testing and measuring zones. Each zone is first seen as a step in a scaled distance."""
