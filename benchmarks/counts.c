/* Preloaded into each rank: counts collectives, messages and bytes handed to MPI, on communicators
 * of more than one rank. The calls below are those through which hpcrom and PETSc move data. */
#include <mpi.h>

long long hpcrom_counts[3];
enum { COLLECTIVE, MESSAGE, BYTES };

static void note(int kind, MPI_Comm comm, long long count, MPI_Datatype type) {
  int ranks, size = 0;
  PMPI_Comm_size(comm, &ranks);
  if (ranks == 1) return;
  if (count) PMPI_Type_size(type, &size);
  hpcrom_counts[kind] += 1;
  hpcrom_counts[BYTES] += count * size;
}

static long long sum(const int *counts, MPI_Comm comm) {
  int ranks;
  long long total = 0;
  PMPI_Comm_size(comm, &ranks);
  while (ranks--) total += counts[ranks];
  return total;
}

static long long sum_c(const MPI_Count *counts, MPI_Comm comm) {
  int ranks;
  long long total = 0;
  PMPI_Comm_size(comm, &ranks);
  while (ranks--) total += counts[ranks];
  return total;
}

#define WRAP(kind, name, count, type, parameters, arguments) \
  int MPI_##name parameters { note(kind, c, count, type); return PMPI_##name arguments; }
#define SENT (s == MPI_IN_PLACE ? 0 : n)
#define T MPI_Datatype

/* MPI 4 has each call twice, for counts of int and of MPI_Count. */
#define ALL(x, N, D) \
  WRAP(COLLECTIVE, Allreduce##x, n, t, (const void *s, void *r, N n, T t, MPI_Op o, MPI_Comm c), \
       (s, r, n, t, o, c)) \
  WRAP(COLLECTIVE, Reduce##x, n, t, \
       (const void *s, void *r, N n, T t, MPI_Op o, int root, MPI_Comm c), \
       (s, r, n, t, o, root, c)) \
  WRAP(COLLECTIVE, Bcast##x, n, t, (void *s, N n, T t, int root, MPI_Comm c), (s, n, t, root, c)) \
  WRAP(COLLECTIVE, Allgather##x, SENT, t, (const void *s, N n, T t, void *r, N m, T u, MPI_Comm c), \
       (s, n, t, r, m, u, c)) \
  WRAP(COLLECTIVE, Alltoall##x, SENT, t, (const void *s, N n, T t, void *r, N m, T u, MPI_Comm c), \
       (s, n, t, r, m, u, c)) \
  WRAP(COLLECTIVE, Allgatherv##x, SENT, t, \
       (const void *s, N n, T t, void *r, const N *m, const D *d, T u, MPI_Comm c), \
       (s, n, t, r, m, d, u, c)) \
  WRAP(COLLECTIVE, Gatherv##x, SENT, t, \
       (const void *s, N n, T t, void *r, const N *m, const D *d, T u, int root, MPI_Comm c), \
       (s, n, t, r, m, d, u, root, c)) \
  WRAP(COLLECTIVE, Scatterv##x, m, u, \
       (const void *s, const N *n, const D *d, T t, void *r, N m, T u, int root, MPI_Comm c), \
       (s, n, d, t, r, m, u, root, c)) \
  WRAP(COLLECTIVE, Alltoallv##x, sum##x(n, c), t, \
       (const void *s, const N *n, const D *d, T t, void *r, const N *m, const D *e, T u, \
        MPI_Comm c), \
       (s, n, d, t, r, m, e, u, c)) \
  WRAP(MESSAGE, Send##x, n, t, (const void *s, N n, T t, int to, int tag, MPI_Comm c), \
       (s, n, t, to, tag, c)) \
  WRAP(MESSAGE, Isend##x, n, t, \
       (const void *s, N n, T t, int to, int tag, MPI_Comm c, MPI_Request *q), \
       (s, n, t, to, tag, c, q))

ALL(, int, int)
#if MPI_VERSION >= 4
ALL(_c, MPI_Count, MPI_Aint)
#endif
WRAP(COLLECTIVE, Barrier, 0, MPI_BYTE, (MPI_Comm c), (c))
WRAP(COLLECTIVE, Ibarrier, 0, MPI_BYTE, (MPI_Comm c, MPI_Request *q), (c, q))
