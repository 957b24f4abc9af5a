"""From a weak form in UFL to assembled terms.

`lowering` writes each integrand as a graph of scalar operations, `separation` splits it into
polynomial parts and a rest, and `builder` makes the terms. One assembler, `tabulation.Patch`,
evaluates and integrates all of them, for the full model, the projection and hyper-reduction.
"""
