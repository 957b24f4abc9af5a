"""The branches of a coarse mesh, confirmed on the fine one."""
