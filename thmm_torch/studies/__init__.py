"""Simulation studies and bootstraps that run in shards, and their merging into tables and figures."""
