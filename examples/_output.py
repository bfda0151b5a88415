"""Where the examples put their tables and figures."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd


def show(title: str, table: Any) -> pd.DataFrame:
    frame = pd.DataFrame(table)
    print(f"\n{title}\n{frame.to_string(index=False, float_format='{:.7g}'.format)}")
    return frame


def panels(rows: int, columns: int) -> Any:
    size = (4.6 * columns, 3.5 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained")[1].ravel()


def save(name: str) -> None:
    Path("figures").mkdir(exist_ok=True)
    plt.savefig(f"figures/{name}.png", dpi=100)
    plt.close()
    print(f"\nWrote figures/{name}.png")
