"""Long checks and benchmarks. Run each as `python -m validation.NAME`; they write to out/validation."""

from pathlib import Path

OUT = Path("out/validation")
