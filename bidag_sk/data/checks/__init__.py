"""Checks for what makes a network wrong without making the fit fail. One file holds each kind."""
