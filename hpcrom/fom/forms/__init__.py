"""From UFL forms to assembled terms."""
