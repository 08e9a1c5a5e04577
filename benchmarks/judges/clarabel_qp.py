"""A convex subproblem as Clarabel takes it, to judge our solvers by."""

import clarabel
import numpy as np
import scipy.sparse as sp


def clarabel_solver(problem, tolerance=1e-11):
    """Clarabel on a scaled convex subproblem; the first unknowns are d."""
    region, n = problem.region, len(problem.linear)
    H = problem.stiffness * problem.K.gathered() + sp.diags_array(problem.shift * region.mass)
    if problem.low_rank:
        H = H + (problem.low_rank.vectors.T * problem.low_rank.weights) @ problem.low_rank.vectors
    eye, on = sp.eye_array(n), region.equality
    A = sp.vstack([sp.csr_array(region.rows[on]), sp.csr_array(-region.rows[~on]), eye, -eye])
    b = np.concatenate([region.rhs[on], -region.rhs[~on], region.upper, -region.lower])
    H, c = sp.csc_array(H), problem.linear
    cones = [clarabel.ZeroConeT(int(on.sum())), clarabel.NonnegativeConeT(int(len(b) - on.sum()))]
    if region.norm == "l1":
        weights = sp.csr_array(region.mass[None])
        A = sp.block_array([[A, None], [eye, -eye], [-eye, -eye], [None, weights]])
        b = np.concatenate([b, np.zeros(2 * n), [region.radius]])
        H, c = sp.block_diag([H, 0 * eye]), np.append(c, np.zeros(n))
        cones.append(clarabel.NonnegativeConeT(2 * n + 1))
    else:
        A = sp.vstack([A, sp.csr_array((1, n)), sp.diags_array(np.sqrt(region.mass))])
        b = np.concatenate([b, [np.sqrt(region.radius)], np.zeros(n)])
        cones.append(clarabel.SecondOrderConeT(n + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    return clarabel.DefaultSolver(
        sp.csc_matrix(sp.triu(H)), c, sp.csc_matrix(A), b, cones, settings
    )
