"""Calibrates each scenario file that is named, runs the fitted road, and prints a row for it.

It fails if an error is over 0.4 minutes, or an answer does not hold.
"""

import sys
import time

import carma_abm as carma

_TITLES = "File | Free flow | Peak | Spread | Commuters | Error | Gain | Its range | Holds | Seconds"


def main(*files: str) -> int:
    failed = False
    print(f"| {_TITLES} |\n{'|---' * 10}|")
    for file in files:
        start = time.perf_counter()
        result = carma.calibrate(file, progress=False)
        seconds, fit = time.perf_counter() - start, result.summary["calibration"]
        answer = carma.run(result.scenario, progress=False).answer
        low, high = fit["gain_minutes_range"]
        print(
            f"| {fit['account'][0].partition(':')[0]} | {fit['free_flow']:.2f} | {fit['peak_delay']:.1f} |"
            f" {fit['capacity_spread']:.3f} | {fit['commuters']:,} | {fit['delay_error']:.2f} |"
            f" {answer['gain_minutes']:.1f} | {low:.1f} to {high:.1f} | {'yes' if answer['holds'] else 'no'} |"
            f" {seconds:.0f} |",
            flush=True,
        )
        failed |= fit["delay_error"] > 0.4 or not answer["holds"]
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
