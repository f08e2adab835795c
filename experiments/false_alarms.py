"""Calibration of the validation: how often does a correct run of the ring fail, over many seeds?"""

import pandas as pd
from common import paper_model, parser, report
from tqdm import trange

import torchepld as ep

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=100)
    arguments = options.parse_args()
    model, rows = paper_model(10, T=0.3, gamma=0.25), []
    for seed in trange(arguments.seeds):
        run = ep.Run(dt=0.02, thermalize=4000, steps=12_000, sample_every=50, seed=seed)
        table = ep.validate(model, run, ep.Initial(sweeps=200)).table
        rows.append((seed, table["passed"].all(), table["p_value"].min()))
    table = pd.DataFrame(rows, columns=["seed", "passed", "least p_value"])
    report(table.sort_values("least p_value").head(10), arguments.out, "false_alarms")
    print(f"{(~table['passed']).sum()} false alarms in {len(table)} seeds")
