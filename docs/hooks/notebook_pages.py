"""The notebooks, executed and turned into pages. The tests execute them through this module, so once serves both."""

import base64
import hashlib
import html
import os
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbformat import NotebookNode

ROOT = Path(__file__).parents[2]
SOURCES = ROOT / "notebooks"
EXECUTED = ROOT / "build" / "notebooks"


def names() -> list[str]:
    return sorted(path.stem for path in SOURCES.glob("*.ipynb"))


def read(name: str) -> NotebookNode:
    return nbformat.read(SOURCES / f"{name}.ipynb", as_version=4)


def fingerprint(name: str) -> str:
    """A hash of the notebook and of the code that it may call."""
    code = sorted(path for folder in ("jaxfdd", "benchmarks") for path in (ROOT / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in [SOURCES / f"{name}.ipynb", *code])).hexdigest()


def execute(name: str, then: str = "") -> NotebookNode:
    """Run a notebook at its small size, and the code `then` in the same kernel. Keep the result, even of a failure."""
    notebook, stamp = read(name), fingerprint(name)
    notebook.cells.append(nbformat.v4.new_code_cell(then))
    # With no folder to search, the only kernel is this interpreter's. It listens on the loopback address.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    environment = {key: value for key, value in os.environ.items() if key not in ("JAXFDD_DATA", "MPLBACKEND")}
    environment |= {"JAXFDD_SMALL": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    EXECUTED.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=EXECUTED) as scratch:
        try:
            client = NotebookClient(notebook, km=kernel, startup_timeout=300)
            client.execute(cwd=str(SOURCES), env=environment | {"IPYTHONDIR": scratch}, cleanup_kc=True)
            notebook.cells.pop()
            notebook.metadata["fingerprint"] = stamp
        finally:
            nbformat.write(notebook, Path(scratch, "executed"))
            Path(scratch, "executed").replace(EXECUTED / f"{name}.ipynb")
    return notebook


def kept(name: str) -> NotebookNode:
    """The notebook as it was last executed, or else without outputs."""
    path = EXECUTED / f"{name}.ipynb"
    return nbformat.read(path, as_version=4) if path.exists() else read(name)


def is_current(name: str) -> bool:
    return kept(name).metadata.get("fingerprint") == fingerprint(name)


def page(name: str) -> tuple[str, dict[str, bytes]]:
    """The kept notebook as Markdown, and its pictures by file name."""
    parts: list[str] = []
    pictures: dict[str, bytes] = {}
    for cell in kept(name).cells:
        parts.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                file = f"{name}-{len(pictures) + 1}.png"
                pictures[file] = base64.b64decode(data["image/png"])
                parts.append(f"![The picture that the code above draws]({file})")
            else:
                text = html.escape(output.get("text") or data.get("text/plain", ""))
                shown = data.get("text/html", f"<pre><code>{text}</code></pre>")
                parts.append(f'<div class="output">{shown}</div>')
    parts.append(f"*This is `notebooks/{name}.ipynb`, run with `JAXFDD_SMALL=1`, which cuts any long study short.*")
    return "\n\n".join(parts), pictures
