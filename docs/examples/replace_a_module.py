"""Replace one of the four updates, and compare the solver with and without the change."""

from torch import nn

import jade_torch as jt


class PenaltyOnly(nn.Module):
    """In place of `DualUpdate`, it leaves the duals at zero, which makes a penalty method."""

    def forward(self, state: jt.State, problem: jt.Problem, constants: jt.Constants) -> jt.State:
        return state


array = jt.Array.uca(16, radius=1.0)
mine = jt.Solver(array)
mine.dual_update = PenaltyOnly()

study = jt.Study(array, 2, snr_db=(10, 30, 50), trials=50)
results = jt.run_benchmark(study, ["jade-unrefined"], custom={"penalty only": mine})
print(results)
assert results.summary("penalty only", 30).efficiency < 1.5
results.plot().savefig("replace_a_module.png")
