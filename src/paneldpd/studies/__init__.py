"""Simulation studies from configuration: generate, analyse, summarise."""
