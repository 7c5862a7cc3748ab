"""Policies that decide which runs to make. The engine decides how."""
