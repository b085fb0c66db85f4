"""The global active subspace: sweeps, the matrices B and Ĉ, Γ, and refinement.

"The paper" is Yue and Ökten (2023), "The Global Active Subspace Method", arXiv:2304.14142. Its
quantities are computed here:

- the shifted Sobol' steps, v − z: `sweep.Layout.steps`, by `gas._kernels.sweep.steps`;
- the difference quotients D f, and Ĉ, the mean of their outer products: `quotients.run_sweep`;
- B̂, and the eigenpairs Û and Λ̂ of Ĉ = B̂B̂ᵀ: `subspace.Survey`;
- Γ̂, of Algorithm 2: `quotients.Quotients.gammas`;
- the choice of the dimension d₁: `gas._base.algebra.frames.apply_rule`.

`estimators.global_active_subspace` puts them together. Its M₁, M₂ and d₁ are `m1`, `m2` and `dim`.
"""
