"""Figures, the HTML report and ParaView files."""
