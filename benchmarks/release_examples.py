"""Run every Python example in the manual of the first release, on this version.

python -m benchmarks.release_examples [PAGE ...]
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "6c6392d"
ROOT = Path(__file__).resolve().parents[1]


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


def page_at_release(page):
    return git("show", f"{RELEASE}:{page}")


def examples(page):
    return "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```$", page_at_release(page)))


def run_page(page):
    """What went wrong: the error, or each line that the page promises and that was not printed."""
    code = examples(page)
    settings = {"JAX_ENABLE_X64": "0", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.py").write_text(code, encoding="utf-8")
        command = [sys.executable, "page.py"]
        done = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, encoding="utf-8")
    if done.returncode:
        return [done.stderr]
    absent = [line for line in re.findall(r"# prints (.+)", code) if line not in done.stdout]
    return [f"It does not print {line!r}, but:\n{done.stdout}" for line in absent]


def main():
    files = git("ls-tree", "-r", "--name-only", RELEASE).splitlines()
    failed = False
    for page in sys.argv[1:] or [file for file in files if file.endswith(".md") and examples(file)]:
        problems = run_page(page)
        print(page, *problems or ["runs"], flush=True)
        failed |= bool(problems)
    sys.exit(failed)


if __name__ == "__main__":
    main()
