"""Time one grid with whichever soet-gpu this process imports. It uses only what the first release had."""

import contextlib
import io
import json
import sys
import time

import soet_gpu
from soet_gpu.cli import main


def solve(grid: dict) -> list[dict]:
    if "method" not in grid:
        return [vars(result) for result in soet_gpu.sweep(**grid, device="cpu")]
    flags = [f"-{name}{value}" if len(name) == 1 else f"--{name}={value}" for name, value in grid.items()]
    sys.argv[1:] = ["hubbard", *(flag.replace("_", "-") for flag in flags), "--device=cpu", "--workers=1", "--json"]
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        with contextlib.suppress(SystemExit):
            main()
        return json.loads(output.getvalue())


def timed(grid: dict, repeats: int) -> dict:
    """The shortest time for a point, once imports and plans of contractions are out of the way."""
    solve({"L": 4, "U": 1, "method": "dmrg"} if "method" in grid else {"L": 8, "N": 4, "U": 1})
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        results = solve(grid)
        times.append(time.perf_counter() - started)
    return {
        "seconds": min(times) / len(results),
        "first": {name: value for name, value in results[0].items() if isinstance(value, int | float | str)},
        "count": len(results),
        "converged": sum(result["converged"] for result in results),
        "solves": sum(result["iterations"] for result in results) / len(results),
    }


if __name__ == "__main__":
    from timing import peak_megabytes

    print(json.dumps(timed(*json.load(sys.stdin)) | {"peak_megabytes": peak_megabytes()}))
