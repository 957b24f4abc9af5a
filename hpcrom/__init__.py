"""Localized reduced-order models."""
