"""Time one grid with whichever soet-gpu this process imports."""

import json
import os
import sys
import time

import soet_gpu


def solve(grid: dict) -> list[dict]:
    command = soet_gpu.exact if "method" in grid else soet_gpu.increments if "order" in grid else soet_gpu.sweep
    return [vars(result) for result in command(**grid, device="cpu")]


def timed(grid: dict, repeats: int) -> dict:
    """The shortest time for a point, once imports and plans of contractions are out of the way."""
    solve({"L": 12, "U": 1, "method": "dmrg", "max_bond": 32} if "method" in grid else {"L": 8, "N": 4, "U": 1})
    # On one thread the CPU time is the same on a quiet machine, and steadier on a busy one.
    clock, times = time.process_time if os.environ["OMP_NUM_THREADS"] == "1" else time.perf_counter, []
    for _ in range(repeats):
        started = clock()
        results = solve(grid)
        times.append(clock() - started)
    return {
        "seconds": min(times) / len(results),
        "first": {name: value for name, value in results[0].items() if isinstance(value, int | float | str)},
        "last_energy": results[0]["energy_history"][-1:].sum(),
        "count": len(results),
        "converged": sum(result["converged"] for result in results),
        "solves": sum(result["iterations"] for result in results) / len(results),
    }


if __name__ == "__main__":
    from timing import peak_megabytes

    print(json.dumps(timed(*json.load(sys.stdin)) | {"peak_megabytes": peak_megabytes()}))
