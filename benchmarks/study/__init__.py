"""The simulation study of Descary and Panaretos: `python -m benchmarks.study [--full]`."""
