"""The same draws, written as different tools write them."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

DIMS = {"mu": (), "v": ("row",), "w": ("row", "column")}
SPELLINGS = {
    "stan": lambda name, index: ".".join([name, *(str(i + 1) for i in index)]),
    "posterior": lambda name, index: f"{name}[{','.join(str(i + 1) for i in index)}]",
    "arviz": lambda name, index: f"{name}[{', '.join(map(str, index))}]",
    "data.frame": lambda name, index: f"{name}.{'.'.join(str(i + 1) for i in index)}.",
    "nested": lambda name, index: name + "".join(f"[{i + 1}]" for i in index),
    "slices": lambda name, index: (
        f"{name}[{':, ' * (len(index) - 1)}{index[-1] + 1}]" + f"[{index[0] + 1}]" * (len(index) - 1)
    ),
    "pymc3": lambda name, index: f"{name}__{'_'.join(map(str, index))}",
}


def shuffled(items, rng):
    items = list(items)
    return [items[i] for i in rng.permutation(len(items))]


def wide(draws, rng):
    spell, (chains, length) = shuffled(SPELLINGS.values(), rng)[0], draws["mu"].shape
    columns = {
        spell(name, index) if index else name: x[:, :, *index].ravel()
        for name, x in draws.items()
        for index in itertools.product(*map(range, x.shape[2:]))
    }
    chain, draw = shuffled([(".chain", ".iteration"), ("chain", "draw"), ("Chain", "Iteration")], rng)[0]
    columns |= {chain: np.repeat(np.arange(chains), length), draw: np.tile(np.arange(length), chains)}
    return pd.DataFrame({name: columns[name] for name in shuffled(columns, rng)}), chain, draw


def dataset(draws, rng, dims=DIMS):
    found = xr.Dataset({name: (("chain", "draw", *dims[name]), draws[name]) for name in shuffled(draws, rng)})
    found = found.assign_coords({dim: np.arange(size) for dim, size in found.sizes.items()})
    found = found.isel({dim: rng.permutation(size) for dim, size in found.sizes.items()})
    return found.transpose(*shuffled(found.dims, rng))


def by_chain(draws, rng):
    frame, chain, draw = wide(draws, rng)
    return [part.drop(columns=[chain, draw]).reset_index(drop=True) for _, part in frame.groupby(chain)]


def melted(draws, rng):
    frame, chain, draw = wide(draws, rng)
    return frame.melt([chain, draw]).sample(frac=1, random_state=rng)


def gathered(draws, rng):
    """As tidybayes does: a column for each index, empty where a variable lacks it."""
    whole = dataset(draws, rng)
    parts = [whole[name].to_dataframe(".value").reset_index().assign(**{".variable": name}) for name in whole]
    return pd.concat(parts).sample(frac=1, random_state=rng)


def saved(frame, path, **options):
    frame.to_csv(path, **options)
    return path


def stan_files(draws, rng, folder):
    for chain, frame in enumerate(by_chain(draws, rng)):
        frame = pd.concat([frame[:7] + 50, frame]).assign(lp__=-1.0, stepsize__=0.5)
        header, *rows = frame.to_csv(index=False).splitlines()
        settings = [
            "# method = sample (Default)",
            "#   num_warmup = 13",
            "#   save_warmup = true",
            "#   thin = 2",
        ]
        lines = [*settings, header, *rows[:7], "# Adaptation terminated", "# 1, 1", *rows[7:], "#  Elapsed"]
        (folder / f"output_{chain}.csv").write_text("\n".join(lines) + "\n")
    return str(folder / "output_*.csv")


def netcdf(draws, rng, folder):
    xr.DataTree.from_dict({"posterior": dataset(draws, rng)}).to_netcdf(folder / "fit.nc")
    return folder / "fit.nc"


def archive(draws, rng, folder):
    np.savez(folder / "draws.npz", **draws)
    return folder / "draws.npz"


def arviz_table(draws, rng, folder):
    import arviz

    ordered = dataset(draws, rng).sortby(["row", "column"]).transpose(..., "row", "column")
    return saved(
        arviz.InferenceData(posterior=ordered, log_likelihood=ordered).to_dataframe(), folder / "a.csv"
    )


IN_MEMORY = {
    "dict": lambda draws, rng: {name: draws[name] for name in shuffled(draws, rng)},
    "dict for each chain": lambda draws, rng: [
        {k: x[i] for k, x in draws.items()} for i in range(len(draws["mu"]))
    ],
    "dict of columns": lambda draws, rng: dict(wide(draws, rng)[0].items()),
    "wide": lambda draws, rng: wide(draws, rng)[0].sample(frac=1, random_state=rng),
    "table for each chain": by_chain,
    "joined tables": lambda draws, rng: pd.concat(by_chain(draws, rng)),
    "melted": melted,
    "gathered": gathered,
    "long": lambda draws, rng: dataset(draws, rng).to_dataframe(),
    "long and shuffled": lambda draws, rng: (
        dataset(draws, rng).to_dataframe().reset_index().sample(frac=1, random_state=rng)
    ),
    "dataset": dataset,
    "default dimensions": lambda draws, rng: dataset(
        draws, rng, {"mu": (), "v": ("v_dim_0",), "w": ("w_dim_0", "w_dim_1")}
    ),
    "stacked": lambda draws, rng: (x := dataset(draws, rng).stack(sample=("draw", "chain"))).isel(
        sample=rng.permutation(x.sizes["sample"])
    ),
    "dataset for each chain": lambda draws, rng: [
        dataset(draws, rng).sel(chain=i) for i in range(len(draws["mu"]))
    ],
}
IN_FILES = {
    "cmdstan": stan_files,
    "netcdf": netcdf,
    "npz": archive,
    "arviz table": arviz_table,
    "long csv": lambda draws, rng, folder: saved(dataset(draws, rng).to_dataframe(), folder / "a.csv"),
    "row names": lambda draws, rng, folder: saved(wide(draws, rng)[0], folder / "a.csv.gz"),
    "write.table": lambda draws, rng, folder: saved(
        wide(draws, rng)[0], folder / "a.txt", sep=" ", index_label=False
    ),
    "spreadsheet": lambda draws, rng, folder: saved(
        wide(draws, rng)[0], folder / "a.csv", sep=";", decimal=",", encoding="utf-8-sig", index=False
    ),
    "unicode text": lambda draws, rng, folder: saved(
        wide(draws, rng)[0], folder / "a.txt", sep="\t", encoding="utf-16", index=False
    ),
    "quoted commas": lambda draws, rng, folder: saved(
        wide(draws, rng)[0], folder / "a.csv", decimal=",", index=False
    ),
}
