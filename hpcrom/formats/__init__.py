"""What is stored: the model file, records, and the upgrade of earlier versions. Needs no MPI."""
