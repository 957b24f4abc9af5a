"""What is stored: the model file, records, the run folder, and the upgrade of earlier versions.

Nothing here needs MPI. The ranks of a group write a record together through `parallel.store`.
"""
